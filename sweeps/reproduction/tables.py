"""Tabulate the reproduced results beside the paper's."""

import math

import pandas as pd

from analysis.comparisons import confirmed_means, paired_tests
from analysis.report.tables import PAPER_METRICS
from analysis.summaries import REFERENCE, is_point, summarise_configs
from fairneg.metrics import metric_name
from sweeps.reproduction.paper import published
from sweeps.reproduction.plan import KS, Gain, Part, Row


def _nan_to_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def add_results(part: Part, runs: pd.DataFrame, order: list[str]) -> None:
    """Add `rows` of test means with the paper's values, and `gains` in NDCG@20 over UNS.

    Like the paper's figures these are for one split, so their intervals cover the seeds alone.
    """
    runs = runs.drop(columns="sampling_error", errors="ignore")
    summaries = summarise_configs(runs)
    variants = {summary["id"]: summary["variant"] for summary in summaries}
    means = {(variants[row.config], row.metric): row for row in confirmed_means(runs).itertuples()}
    listed = sorted(summaries, key=lambda each: (is_point(each), order.index(each["method"])))
    part["rows"] = [
        Row(
            method=method,
            metric=interval.metric,
            mean=float(interval.mean),
            low=_nan_to_none(interval.low),
            high=_nan_to_none(interval.high),
            paper=published(part["data"], part["backbone"], method, k).get(name),
        )
        for k in KS
        for method in (summary["variant"] for summary in listed)
        for name in PAPER_METRICS
        if (interval := means.get((method, f"{name}_at_{k}")))
    ]
    references = [summary["id"] for summary in summaries if summary["is_reference"]]
    for summary in (each for each in listed if not (each["is_baseline"] or is_point(each))):
        tests = paired_tests(runs, summary["id"])
        part["gains"] += [
            Gain(
                method=summary["method"],
                metric=test.metric,
                verdict=test.verdict,
                difference=float(test.difference),
                low=_nan_to_none(test.low),
                high=_nan_to_none(test.high),
                p_holm=_nan_to_none(test.p_holm),
            )
            for test in tests[tests["baseline"].isin(references)].head(1).itertuples()
        ]


def _format_number(value: float) -> str:
    return f"{value:.3f}".replace("0.", ".", 1) if abs(value) < 1 else f"{value:.3f}"


def _cell(row: Row) -> str:
    margin = "" if row["high"] is None else f" ± {_format_number(row['high'] - row['mean'])}"
    paper = "" if row["paper"] is None else f" ({_format_number(row['paper'])})"
    return _format_number(row["mean"]) + margin + paper


def markdown(part: Part) -> str:
    """Return the Markdown tables of one data set and backbone, one table for each k."""
    untuned = [method for method in part["settings"] if method not in part["tuned"]]
    if not part["tuned"]:
        state = "not tuned"
    elif untuned:
        state = f"tuned except for {', '.join(untuned)}"
    else:
        state = "tuned"
    if part.get("trials"):
        state += f", {part['trials']} trials a method"
    lines = [f"### {part['data']}, {part['backbone']}: {state}", ""]
    if part["data"].startswith("amazon"):
        lines += ["This data set differs from the paper's, whose preprocessing is unpublished.", ""]
    if (rerank := part.get("rerank")) is not None:
        bound = _format_number(rerank)
        lines += [f"Re-ranking is to {bound}, the Recall-Disp@20 of the paper's FairNeg.", ""]
    for k in KS:
        keys = [f"{name}_at_{k}" for name in PAPER_METRICS]
        cells: dict[str, list[str]] = {}
        for row in (row for row in part["rows"] if row["metric"] in keys):
            cells.setdefault(row["method"], []).append(_cell(row))
        table = [["method", *map(metric_name, keys)], ["---"] * (len(keys) + 1)]
        table += [[method, *values] for method, values in cells.items()]
        lines += [*(f"| {' | '.join(row)} |" for row in table), ""]
    for gain in part["gains"]:
        margin = "" if gain["high"] is None else f" ± {gain['high'] - gain['difference']:.4f}"
        label = f"{metric_name(gain['metric'])} of {gain['method']} minus that of {REFERENCE}"
        lines.append(f"- {label}: {gain['difference']:+.4f}{margin}, {gain['verdict']}.")
    lines += [f"- {method} was not run: {reason}" for method, reason in part["not_run"].items()]
    return "\n".join(lines).rstrip() + "\n"
