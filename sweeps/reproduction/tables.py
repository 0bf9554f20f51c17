"""Our results beside the paper's."""

import math
from functools import cache
from importlib import resources
from typing import Any

import pandas as pd

from analysis.comparisons import confirmed_means, paired_tests
from analysis.report import words
from analysis.report.tables import PAPER_METRICS
from analysis.summaries import REFERENCE, summarise_configs
from sweeps.reproduction.plan import KS

CITATION = 'Chen et al., "Fairly Adaptive Negative Sampling for Recommendations", WWW 2023'

Part = dict[str, Any]


@cache
def _paper() -> dict[tuple[str, str, str, int], dict[str, float]]:
    with resources.files(__package__).joinpath("paper.csv").open() as file:
        table = pd.read_csv(file, index_col=["dataset", "backbone", "method", "k"])
    return dict(table.to_dict("index"))


def _number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def results(runs: pd.DataFrame, data: str, backbone: str, order: list[str]) -> Part:
    """`rows` of test means with the paper's figures, and `gains` in NDCG@20 over UNS."""
    means = {(row.method, row.metric): row for row in confirmed_means(runs).itertuples()}
    rows = [
        {"method": method, "metric": f"{name}_at_{k}"}
        | {end: _number(getattr(found, end)) for end in ("mean", "low", "high")}
        | {"paper": _paper().get((data, backbone, method, k), {}).get(name)}
        for k in KS
        for method in order
        for name in PAPER_METRICS
        if (found := means.get((method, f"{name}_at_{k}")))
    ]
    entries, gains = summarise_configs(runs), []
    references = [entry["id"] for entry in entries if entry["is_reference"]]
    for entry in (entry for entry in entries if not entry["is_baseline"]):
        tests = paired_tests(runs, entry["id"])
        for test in tests[tests["baseline"].isin(references)].head(1).itertuples():
            ends = {
                key: _number(getattr(test, key)) for key in ("difference", "low", "high", "p_holm")
            }
            gains.append(
                {"method": entry["method"], "metric": test.metric, "verdict": test.verdict} | ends
            )
    return {"rows": rows, "gains": gains}


def _short(value: float) -> str:
    return f"{value:.3f}".replace("0.", ".", 1) if abs(value) < 1 else f"{value:.3f}"


def _cell(row: dict[str, Any]) -> str:
    half = "" if row["high"] is None else f" ± {_short(row['high'] - row['mean'])}"
    return (
        _short(row["mean"]) + half + ("" if row["paper"] is None else f" ({_short(row['paper'])})")
    )


def markdown(part: Part) -> str:
    """One data set and backbone, at each k."""
    untuned = [method for method in part["settings"] if method not in part["tuned"]]
    state = (
        "not tuned"
        if not part["tuned"]
        else "tuned" + f" but for {', '.join(untuned)}" * bool(untuned)
    )
    lines = [f"### {part['data']}, {part['backbone']}: {state}", ""]
    if part["data"].startswith("amazon"):
        lines += ["This set is not the paper's, whose recipe is unpublished.", ""]
    for k in KS:
        keys = [f"{name}_at_{k}" for name in PAPER_METRICS]
        cells: dict[str, list[str]] = {}
        for row in (row for row in part["rows"] if row["metric"] in keys):
            cells.setdefault(row["method"], []).append(_cell(row))
        table = [["method", *map(words.metric_name, keys)], ["---"] * (len(keys) + 1)]
        table += [[method, *values] for method, values in cells.items()]
        lines += [*(f"| {' | '.join(row)} |" for row in table), ""]
    for gain in part["gains"]:
        half = "" if gain["high"] is None else f" ± {gain['high'] - gain['difference']:.4f}"
        what = f"{words.metric_name(gain['metric'])} of {gain['method']} less that of {REFERENCE}"
        lines.append(f"- {what}: {gain['difference']:+.4f}{half}, {gain['verdict']}.")
    lines += [f"- {method} was not run: {why}" for method, why in part["not_run"].items()]
    return "\n".join(lines).rstrip() + "\n"
