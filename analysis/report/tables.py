"""The report's tables."""

import math
from collections.abc import Sequence

import pandas as pd

from analysis.comparisons import dominated_baselines
from analysis.hypervolume import hypervolumes
from analysis.report import words
from analysis.report.findings import Findings
from analysis.report.table_formats import BEST, SECOND, Cell, Table
from analysis.statistics import Estimate
from fairneg.metrics import group_key, higher_is_better

PAPER_METRICS = ("recall_disp", "recall_min", "recall_avg", "ndcg", "precision", "recall")


def ranked(values: Sequence[Estimate], key: str) -> list[Cell]:
    """A column whose best and second values are marked. Values that print alike rank alike."""
    shown = [float(f"{value.mean:.4f}") for value in values]
    order = sorted(set(shown), reverse=higher_is_better(key)) if len(values) > 1 else []
    ranks = dict(zip(order, (BEST, SECOND), strict=False))
    pairs = zip(values, shown, strict=True)
    return [Cell(words.plus_minus(value), True, ranks.get(mean, 0)) for value, mean in pairs]


def _basis(found: Findings) -> str:
    if found.split == "valid":
        return (
            "Validation means over the search seeds. They chose the configs, so they flatter them."
        )
    if len(found.pick["confirm_seeds"]) == 1:
        return "Test split, on one seed, so there is no interval."
    return "Test split: the mean over the confirm seeds ± half of its 95% interval."


def _ends(name: str, value: Estimate) -> dict[str, float]:
    return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}


def comparison(found: Findings) -> Table:
    """Each method's tuned configs on the paper's metrics."""
    entries = [found.by_id[config] for config in found.roles if found.by_id[config][found.split]]
    keys = list(dict.fromkeys([*found.objectives, *(f"{m}_at_{found.k}" for m in PAPER_METRICS)]))
    has_base = bool(found.reference and found.reference[found.split])
    header, columns = ["config"], [[Cell(entry["id"]) for entry in entries]]
    for key in keys:
        header.append(words.metric_name(key))
        columns.append(ranked([found.value(entry, key) for entry in entries], key))
        if has_base and key in found.objectives:
            gains = [
                math.nan if e is found.reference else found.improvement(e, key) for e in entries
            ]
            header.append("vs UNS")
            columns.append([Cell("" if math.isnan(g) else f"{g:+.1%}", True) for g in gains])
    header.append("role")
    columns.append([Cell(found.roles[entry["id"]]) for entry in entries])
    data = []
    for entry in entries:
        row = {"config": entry["id"], "method": entry["method"], "role": found.roles[entry["id"]]}
        row |= {"split": found.split, "settings": " ".join(words.searched(entry))}
        for key in keys:
            row |= _ends(key, found.value(entry, key))
            row[f"{key}_improvement"] = found.improvement(entry, key)
        data.append(row)
    caption = (
        f"Each method's most useful config and its knee, chosen on validation. {_basis(found)} "
        "The best is bold, and the second underlined."
    )
    if found.reference and has_base:
        caption += f" vs UNS is the improvement over {found.reference['id']}: plus is better."
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Table("comparison", "Comparison", caption, header, rows, pd.DataFrame(data))


def tests(found: Findings) -> Table:
    """The pick against the tuned baselines."""
    rows = [
        [
            Cell(test.baseline),
            Cell(words.metric_name(test.metric)),
            Cell(test.verdict),
            Cell(words.plus_minus(Estimate(test.difference, test.low, test.high), "+"), True),
            Cell(words.p_value(test.p_holm), True),
        ]
        for test in found.tests.itertuples()
    ]
    caption = (
        f"Paired t-tests of {found.pick['id']} on the test split, with Holm's correction over this "
        "table, at 5%. Seeds vary the training, not the split: the tests say nothing of other data."
    )
    caption += " With one seed there is no test." * (len(found.pick["confirm_seeds"]) == 1)
    header = ["baseline", "metric", "the pick is", "pick - baseline", "p (Holm)"]
    return Table("tests", "The pick against each baseline", caption, header, rows, found.tests)


def front(found: Findings) -> Table:
    """The front of all methods: validation beside test, and the baselines that each beats."""
    beaten = dominated_baselines(found.runs)
    entries = [entry for entry in found.entries if entry["on_front"]]
    header, rows, data = ["config"], [], []
    for key in found.objectives:
        header += [f"{words.metric_name(key)}, validation", "test", "gap"]
    for entry in sorted(entries, key=lambda entry: entry["valid"][found.axes.fairness]):
        row, record = [Cell(entry["id"])], {"config": entry["id"], "method": entry["method"]}
        for key in found.objectives:
            valid, cells = entry["valid"][key], ["", ""]
            record[f"valid_{key}"] = valid
            if entry["test"]:
                test = found.on_test(entry, key)
                cells = [words.plus_minus(test), f"{test.mean - valid:+.4f}"]
                record |= _ends(f"test_{key}", test) | {f"gap_{key}": test.mean - valid}
            row += [Cell(text, True) for text in (f"{valid:.4f}", *cells)]
        own = beaten[beaten["config"] == entry["id"]]
        names = ", ".join(own.loc[own[found.split].eq(True), "baseline"])
        texts = {"dominates": names, "settings": " ".join(words.searched(entry))}
        rows.append([*row, *map(Cell, texts.values())])
        data.append(record | texts)
    caption = (
        "The configs that no other beats on validation. The gap is test less validation. A config "
        f"dominates a baseline if its {words.SPLITS[found.split]} means beat every config on that "
        "baseline's front; that is no test of significance."
    )
    header += ["dominates", "searched settings"]
    return Table("front", "The front", caption, header, rows, pd.DataFrame(data))


def groups(found: Findings) -> Table:
    """Each group's recall under each method's featured config."""
    entries, key = [e for e in found.featured if e[found.split]], f"recall_at_{found.k}"
    rows, data = [], []
    for group in found.data["groups"]:
        values = {entry["id"]: found.value(entry, group_key(key, group)) for entry in entries}
        rows.append([Cell(group), *(Cell(words.plus_minus(v), True) for v in values.values())])
        for config, value in values.items():
            data.append(
                {"group": group, "config": config, "split": found.split} | _ends(key, value)
            )
    header, title = ["group", *(entry["id"] for entry in entries)], "Each group's recall"
    caption = f"{words.metric_name(key)}. {_basis(found)}"
    return Table("groups", title, caption, header, rows, pd.DataFrame(data))


def volumes(found: Findings) -> Table:
    """Each method's hypervolume."""
    table = hypervolumes(found.runs)
    splits = [split for split in words.SPLITS if split in set(table["split"])]
    digits = f".{max(2 - math.floor(math.log10(table['hypervolume'].max() or 1)), 0)}f"
    texts = {
        (row.method, row.split): f"{row.hypervolume:{digits}} "
        + ("(no interval)" if row.seeds == 1 else f"({row.low:{digits}} to {row.high:{digits}})")
        for row in table.itertuples()
    }
    search = found.runs[found.runs["stage"] == "search"].groupby("method")
    trials, epochs = search["config"].nunique(), search["epochs"].sum()
    rows = [
        [Cell(method), *(Cell(texts.get((method, split), ""), True) for split in splits)]
        + [Cell(f"{total[method]:,.0f}", True) for total in (trials, epochs)]
        for method in found.by_method
    ]
    reference = table.attrs["reference"]
    point = ", ".join(f"{words.metric_name(key)} {value:.4f}" for key, value in reference.items())
    caption = (
        f"The volume that a method's front dominates, up to one reference point: {point}. The 95% "
        "intervals are a bootstrap over seeds. With few seeds they are too narrow, and they leave "
        "out the luck of the search."
    )
    header = ["method", *(words.SPLITS[split] for split in splits), "trials", "epochs"]
    data = table.assign(**{f"reference_{key}": value for key, value in reference.items()})
    return Table("hypervolume", "Hypervolume", caption, header, rows, data)


def failures(found: Findings) -> Table:
    """The runs that failed."""
    header = ["config", "stage", "seed", "error"]
    data = found.runs.loc[found.runs["state"] == "failed", header]
    rows = [[Cell(str(value)) for value in row] for row in data.itertuples(index=False)]
    caption = "A failed search seed keeps its config off every front, and a failed confirm seed "
    caption += "leaves it without a test result."
    return Table("failures", "Failed runs", caption, header, rows, data)
