"""The report's tables of paired tests."""

from typing import Any

import pandas as pd

from analysis.report import words
from analysis.report.findings import Findings
from analysis.report.meanings import uns_name
from analysis.report.tables.result_tables import config_cell
from analysis.report.tables.table_formats import Cell, Table
from analysis.statistics import Estimate
from fairneg.metrics import metric_name


def _with_misses(findings: Findings, tests: pd.DataFrame) -> pd.DataFrame:
    """Add whether each of the two configs missed its bound."""
    missed = {config: summary["missed_bound"] for config, summary in findings.by_id.items()}
    return tests.assign(
        missed_bound=tests["config"].map(missed),
        baseline_missed_bound=tests["baseline"].map(missed),
    )


def _result_cells(test: Any) -> list[Cell]:
    difference = Estimate(test.difference, test.low, test.high)
    return [
        Cell(metric_name(test.metric)),
        Cell(test.verdict),
        Cell(words.plus_minus(difference, "+") if test.seeds else "not confirmed", True),
        Cell(words.p_value(test.p_holm), True),
    ]


def _method_note(findings: Findings) -> str:
    scope = words.interval_scope(findings.summaries)
    note = "on the test split, with Holm's correction over this table, at the 5% level."
    note += f" {words.SIGNS}"
    if scope:
        note += f" Intervals and p-values are {scope}. They do not cover the search's own luck."
    if findings.confirm_seeds == 1:
        note += " With one seed of a method that is not deterministic, there is no test."
    if any(summary["is_deterministic"] for summary in findings.summaries):
        note += " A deterministic config's one value stands against each seed of the other."
    return note


def against_baselines(findings: Findings) -> Table:
    """Tabulate the tests of the selected config against the tuned baselines."""
    return Table(
        name="tests",
        title="The selected config against each baseline",
        caption=f"Paired tests of {words.config_name(findings.pick)} {_method_note(findings)}",
        header=["baseline", "metric", "selected config is", "selected - baseline", "p (Holm)"],
        rows=[
            [config_cell(findings.by_id[t.baseline]), *_result_cells(t)]
            for t in findings.tests.itertuples()
        ],
        data=_with_misses(findings, findings.tests),
    )


def against_reranking(findings: Findings) -> Table:
    """Tabulate the tests of each fair training method against the re-ranked baselines."""
    tests, rows = findings.reranking_tests, []
    for _, same in tests.groupby(["config", "baseline", "metric"], sort=False):
        test = next(same.itertuples())
        rival = findings.by_id[test.baseline]
        roles = (uns_name(rival) if r == "uns" else "the best baseline" for r in same["against"])
        as_fair = "yes" if test.as_fair else "no"
        names = test.config, words.config_name(rival), "; ".join(roles), as_fair
        rows.append([*map(Cell, names), *_result_cells(test)])
    caption = (
        "The knee of each fair training method's own front, against the re-ranked method uns and "
        "the best re-ranked baseline. Each of those has the highest validation utility among the "
        "points that are at least as fair on validation, or is the fairest if none is. Paired "
        f"tests {_method_note(findings)}"
    )
    header = ["config", "re-ranked", "stands for", "as fair on validation", "metric", "config is"]
    return Table(
        name="reranking",
        title="Fair training against re-ranking",
        caption=caption,
        header=[*header, "config - re-ranked", "p (Holm)"],
        rows=rows,
        data=_with_misses(findings, tests),
    )
