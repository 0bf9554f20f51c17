"""The table of methods by data sets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from analysis.across_data_sets import compare_methods
from analysis.report import words
from analysis.report.findings import Findings
from analysis.report.study.methods_paragraph import methods_paragraph
from analysis.report.tables import table_formats
from analysis.report.tables.result_tables import ranked
from analysis.report.tables.table_formats import Cell, Table
from analysis.statistics import Estimate
from fairneg.metrics import metric_name
from fairneg.serving.model_card import markdown_text
from fairneg.settings.protocols import protocol_of

_MARKS = {"better": "*", "worse": "†"}
_MISSED_MARK = "!"


@dataclass(frozen=True)
class Overview:
    """The table over all data sets, and the paragraph that says how it was made."""

    table: Table
    methods: str

    def files(self) -> dict[str, str]:
        """Return the files by name. `paper.tex` is a whole document."""
        name, paragraph = self.table.name, table_formats.latex_text(self.methods)
        methods = "\n\\section*{Methods}\n\\input{methods.tex}"
        return {
            f"{name}.csv": table_formats.to_csv(self.table),
            f"{name}.md": table_formats.to_markdown(self.table),
            f"{name}.tex": table_formats.to_latex(self.table),
            "methods.md": markdown_text(self.methods) + "\n",
            "methods.tex": paragraph + "\n",
            "paper.tex": table_formats.latex_document([self.table], ending=methods),
        }


def _by_name(sections: Sequence[Findings]) -> dict[str, Findings]:
    """Name each section after its data. Where two share a name, their sweeps' are added."""
    counts = Counter(each.sources[0].data_set for each in sections)
    named = {}
    for findings in sections:
        name, sweep = findings.sources[0].data_set, findings.sources[0].manifest["name"]
        named[name if counts[name] == 1 else f"{name} ({sweep})"] = findings
    return named


def _column(results: pd.DataFrame, key: str) -> dict[str, Cell]:
    """Return the cells of one data set and metric, by method."""
    rows, cells = list(results.itertuples()), {}
    values = ranked([Estimate(row.mean, row.low, row.high) for row in rows], key)
    for row, cell in zip(rows, values, strict=True):
        mean, sign, spread = cell.text.partition(" ± ")
        marks = _MARKS.get(row.verdict, "") + _MISSED_MARK * row.missed_bound
        cells[row.method] = replace(cell, text=mean + marks + sign + spread)
    return cells


def _block(results: pd.DataFrame, key: str, data_sets: Sequence[str]) -> list[list[Cell]]:
    """Return one metric's rows: a method's cell for each data set, and its mean rank."""
    columns = [_column(results[results["data_set"] == name], key) for name in data_sets]
    return [
        [Cell(metric_name(key)), Cell(str(method))]
        + [column.get(str(method), Cell("", True)) for column in columns]
        + [Cell("" if pd.isna(rank) else f"{rank:.2f}", True)]
        for method, rank in results.groupby("method", sort=False)["mean_rank"].first().items()
    ]


def _caption(results: pd.DataFrame, named: dict[str, Findings], protocols: dict[str, str]) -> str:
    against, tests = results["against"].iloc[0], int(results["p"].count())
    scope = words.interval_scope([s for each in named.values() for s in each.summaries])
    sentences = [
        "Test means" + (f" ± half of the 95% interval {scope}." if scope else "."),
        "Each method has the config that was selected for it on validation. The best is bold, and "
        "the second best is underlined.",
    ]
    if tests:
        sentences.append(
            f"{_MARKS['better']} is significantly better than {against} on the same data, and "
            f"{_MARKS['worse']} worse, at the 5% level with Holm's correction for "
            f"{words.count(tests, 'test')}."
        )
    sentences.append("Rank 1 is best. Only methods with a result on every data set are ranked.")
    if results["missed_bound"].any():
        sentences.append(f"{_MISSED_MARK} missed its re-ranking bound.")
    if unconfirmed := [name for name in named if name not in set(results["data_set"])]:
        sentences.append(f"There are no test results on {', '.join(unconfirmed)}.")
    if len(set(protocols.values())) == 1:
        return " ".join([*sentences, f"Protocol: {next(iter(protocols.values()))}."])
    listed = ", ".join(f"{protocol} on {name}" for name, protocol in protocols.items())
    return " ".join([*sentences, f"Protocols: {listed}."])


def overview(sections: Sequence[Findings], against: str | None) -> Overview | None:
    """Return the overview of these data sets, or None if none has a test result."""
    named = _by_name(sections)
    results = compare_methods({name: each.runs for name, each in named.items()}, against)
    if results.empty:
        return None
    data_sets = list(dict.fromkeys(results["data_set"]))
    protocols = {name: protocol_of(named[name].runs["settings"].iloc[0]) for name in data_sets}
    blocks = results.groupby("metric", sort=False)
    table = Table(
        name="data_sets",
        title="Methods by data set",
        caption=_caption(results, named, protocols),
        header=["metric", "method", *data_sets, "mean rank"],
        rows=[row for key, block in blocks for row in _block(block, str(key), data_sets)],
        data=results.assign(protocol=results["data_set"].map(protocols)),
    )
    return Overview(table, methods_paragraph({name: named[name] for name in data_sets}))
