"""The report's tables of means, fronts and failures."""

import math
from collections.abc import Sequence

import pandas as pd

from analysis.comparisons import dominated_baselines
from analysis.hypervolume import hypervolumes
from analysis.intervals import by_fresh_split
from analysis.pick import HIGHEST_UTILITY, REFERENCES
from analysis.report import words
from analysis.report.findings import Findings, verdict_keys
from analysis.report.meanings import definition, reference_names
from analysis.report.tables.table_formats import BEST, SECOND, Cell, Table
from analysis.runs import failed_runs
from analysis.statistics import Estimate, estimate
from analysis.summaries import ConfigSummary, distinct
from fairneg.metrics import higher_is_better, metric_name

PAPER_METRICS = ("recall_disp", "recall_min", "recall_avg", "ndcg", "precision", "recall")


def ranked(values: Sequence[Estimate], key: str) -> list[Cell]:
    """Return a column with its best and second-best values marked. Ties are judged as printed."""
    shown = [float(f"{value.mean:.4f}") for value in values]
    order = sorted(set(shown), reverse=higher_is_better(key)) if len(values) > 1 else []
    ranks = dict(zip(order, (BEST, SECOND), strict=False))
    pairs = zip(values, shown, strict=True)
    return [Cell(words.plus_minus(value), True, ranks.get(mean, 0)) for value, mean in pairs]


def split_note(findings: Findings) -> str:
    if findings.split == "valid":
        return (
            "Validation means over the search seeds. They are optimistic, because the configs "
            "were selected on them."
        )
    if scope := words.interval_scope(findings.summaries):
        return f"Test split: the mean over the confirm seeds ± half of its 95% interval {scope}."
    return "Test split, on one seed, so there is no interval."


def _role_name(role: str) -> str:
    return "highest utility" if role == HIGHEST_UTILITY else role


def estimate_columns(name: str, value: Estimate) -> dict[str, float]:
    return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}


def config_cell(summary: ConfigSummary) -> Cell:
    return Cell(words.config_name(summary))


def _comparison_record(
    findings: Findings, summary: ConfigSummary, keys: Sequence[str]
) -> dict[str, object]:
    record: dict[str, object] = {"config": summary["id"], "method": summary["method"]}
    record |= {"role": findings.roles[summary["id"]], "split": findings.split}
    record["settings"] = " ".join(words.searched(summary))

    def improvement(key: str, reference: str) -> float:
        return findings.change(summary, key, reference) * (1 if higher_is_better(key) else -1) + 0.0

    for key in keys:
        record |= estimate_columns(key, findings.value(summary, key))
        record[f"{key}_improvement"] = improvement(key, "uns")
    record["variant"] = summary["variant"]
    record |= {f"{key}_improvement_over_best": improvement(key, "best") for key in keys}
    for name in REFERENCES:
        record[f"reference_{name}"] = (
            findings.references[name]["id"] if name in findings.references else None
        )
        record |= {f"{key}_change_vs_{name}": findings.change(summary, key, name) for key in keys}
    return record | {"missed_bound": summary["missed_bound"]}


def comparison(findings: Findings) -> Table:
    """Tabulate the tuned configs on the objectives, and on the user's and the paper's metrics."""
    tuned = (findings.by_id[config] for config in findings.roles)
    summaries = [summary for summary in tuned if summary[findings.split]]
    own = [each.manifest.get("metrics", {}) for each in findings.sources]
    shown = [*(name for name in own[0] if all(name in each for each in own)), *PAPER_METRICS]
    keys = list(dict.fromkeys([*findings.objectives, *(f"{m}_at_{findings.k}" for m in shown)]))
    names = reference_names(findings.references)
    bases = {r: findings.references[r] for r in names if findings.references[r][findings.split]}
    header, columns = ["config"], [list(map(config_cell, summaries))]
    for key in keys:
        header.append(metric_name(key))
        columns.append(ranked([findings.value(summary, key) for summary in summaries], key))
        for role, base in bases.items() if key in findings.objectives else ():
            changes = [math.nan if s is base else findings.change(s, key, role) for s in summaries]
            header.append(f"{metric_name(key)} vs {base['id']}")
            columns.append([Cell("" if math.isnan(c) else f"{c:+.1%}", True) for c in changes])
    header.append("role")
    columns.append([Cell(_role_name(findings.roles[summary["id"]])) for summary in summaries])
    data = [_comparison_record(findings, summary, keys) for summary in summaries]
    caption = (
        "Each method's highest-utility config and the knee of its Pareto front, selected on "
        f"validation. {split_note(findings)} The best value is bold, and the second best is "
        "underlined."
    )
    if bases:
        caption += f" A vs column is the relative change from that config. {words.SIGNS}"
    others = (key for key in keys if key not in verdict_keys(findings.objectives))
    definitions = "".join(f" {metric_name(k)} is {definition(k)}." for k in others)
    caption += "".join(f" {base['id']} is {names[role]}." for role, base in bases.items())
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Table(
        "comparison", "Comparison", caption + definitions, header, rows, pd.DataFrame(data)
    )


def front(findings: Findings) -> Table:
    """Tabulate the overall Pareto front: validation and test values, and dominated baselines."""
    dominance = dominated_baselines(findings.runs)
    summaries = [summary for summary in distinct(findings.summaries) if summary["on_front"]]
    header, rows, data = ["config"], [], []
    for key in findings.objectives:
        header += [f"{metric_name(key)}, {part}" for part in ("validation", "test", "change")]
    for summary in sorted(summaries, key=lambda summary: summary["valid"][findings.axes.fairness]):
        row = [config_cell(summary)]
        record: dict[str, object] = {"config": summary["id"], "method": summary["method"]}
        for key in findings.objectives:
            valid, cells = summary["valid"][key], ["", ""]
            record[f"valid_{key}"] = valid
            if summary["test"]:
                test = findings.on_test(summary, key)
                cells = [words.plus_minus(test), f"{test.mean - valid:+.4f}"]
                record |= estimate_columns(f"test_{key}", test) | {f"gap_{key}": test.mean - valid}
            row += [Cell(text, True) for text in (f"{valid:.4f}", *cells)]
        dominated = dominance[dominance["config"] == summary["id"]]
        names = ", ".join(dominated.loc[dominated[findings.split].eq(True), "baseline"])
        texts = {"dominates": names, "settings": " ".join(words.searched(summary))}
        rows.append([*row, *map(Cell, texts.values())])
        record |= texts | {"variant": summary["variant"]}
        data.append(record | {"missed_bound": summary["missed_bound"]})
    caption = (
        "The configs that no other beats on every objective, on validation. The change is test "
        f"minus validation. {words.SIGNS} A config "
        f"dominates a baseline if its {words.SPLITS[findings.split]} means dominate every config "
        "on that baseline's Pareto front. This is not a significance test."
    )
    header += ["dominates", "hyperparameters"]
    return Table("front", "The Pareto front", caption, header, rows, pd.DataFrame(data))


def fresh_splits(findings: Findings) -> Table:
    """Tabulate the tuned configs on the fresh splits, and how often the pick is ahead of each."""
    by_split, header, rows, data = by_fresh_split(findings.runs), ["config", "splits"], [], []
    picked = by_split.get(findings.pick["id"])
    for key in findings.objectives:
        header += [metric_name(key), f"selected is ahead in {metric_name(key)} on"]
    for config in (config for config in findings.roles if config in by_split):
        table = by_split[config]
        row = [config_cell(findings.by_id[config]), Cell(str(len(table)), True)]
        record: dict[str, object] = {"config": config}
        for key in findings.objectives:
            value, ahead = estimate(table[key]), ""
            if picked is not None and picked is not table:
                leads = (picked[key] - table[key]).dropna() * (1 if higher_is_better(key) else -1)
                ahead = f"{(leads > 0).sum()} of {len(leads)}"
            row += [Cell(words.plus_minus(value), True), Cell(ahead, True)]
            record |= estimate_columns(key, value) | {f"{key}_selected_is_ahead": ahead}
        rows.append(row)
        data.append(
            record | {"splits": len(table), "missed_bound": findings.by_id[config]["missed_bound"]}
        )
    caption = (
        "The confirm stage again, on fresh random splits: the mean ± half of its 95% interval over "
        "the splits. Their test interactions helped to choose these configs, so the values can be "
        "optimistic, and no verdict uses them."
    )
    return Table("fresh_splits", "On fresh splits", caption, header, rows, pd.DataFrame(data))


def volumes(findings: Findings) -> Table:
    """Tabulate each variant's hypervolume."""
    table = hypervolumes(findings.runs)
    splits = [split for split in words.SPLITS if split in set(table["split"])]
    digits = f".{max(2 - math.floor(math.log10(table['hypervolume'].max() or 1)), 0)}f"
    texts = {}
    for row in table.itertuples():
        interval = f"{row.low:{digits}} to {row.high:{digits}}"
        if row.seeds == 1:
            is_exact = findings.by_variant[row.variant][0]["is_deterministic"]
            interval = "deterministic" if is_exact else "no interval"
        texts[row.variant, row.split] = f"{row.hypervolume:{digits}} ({interval})"
    search = findings.trained_runs[findings.trained_runs["stage"] == "search"].groupby("method")
    totals = search["config"].nunique(), search["epochs"].sum()
    # Re-ranked points cost no trials or epochs of their own.
    rows = [
        [Cell(variant), *(Cell(texts.get((variant, split), ""), True) for split in splits)]
        + [Cell(f"{total[variant]:,.0f}" if variant in total else "", True) for total in totals]
        for variant in findings.by_variant
    ]
    reference = table.attrs["reference"]
    point = ", ".join(f"{metric_name(key)} {value:.4f}" for key, value in reference.items())
    caption = (
        "One number for a method's whole Pareto front, and higher is better: the volume that it "
        f"dominates, up to a shared reference point, {point}. The 95% intervals are a bootstrap "
        "over seeds. With few seeds they are too narrow, and they do not include the randomness of "
        "the search."
    )
    header = ["method", *(words.SPLITS[split] for split in splits), "trials", "epochs"]
    data = table.assign(**{f"reference_{key}": value for key, value in reference.items()})
    return Table("hypervolume", "Hypervolume", caption, header, rows, data)


def failures(findings: Findings) -> Table:
    """Tabulate the failed runs."""
    data = failed_runs(findings.runs)
    rows = [[Cell(str(value)) for value in row] for row in data.itertuples(index=False)]
    caption = (
        "A failed search seed excludes its config from every Pareto front, and a failed confirm "
        "seed leaves it without a test result."
    )
    return Table("failures", "Failed runs", caption, list(data), rows, data)
