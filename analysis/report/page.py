"""Put a report's parts in order, and render them as one self-contained HTML page."""

from dataclasses import dataclass, field
from importlib import resources

import jinja2
import yaml

from analysis.report import answers, commands, words
from analysis.report.advice.diagnostics import SweepWarning
from analysis.report.breakdowns import breakdowns, main_breakdowns
from analysis.report.figures import epoch_charts, front_charts, plotly_figures, search_charts
from analysis.report.figures.charts import Chart
from analysis.report.findings import Findings
from analysis.report.opening import Opening
from analysis.report.study.overview import Overview
from analysis.report.tables import (
    backtest,
    group_shares,
    group_tables,
    result_tables,
    setting_table,
    significance_tables,
)
from analysis.report.tables.table_formats import Table
from analysis.summaries import distinct, is_point
from analysis.tracking.locate import Source
from fairneg import __version__
from fairneg.settings.protocols import protocol_of, protocol_sentence

GENERATOR_TAG = '<meta name="generator" content="fairneg report">'


@dataclass
class Section:
    """The charts and tables for one set of comparable runs. `prefix` starts their file names."""

    findings: Findings
    prefix: str
    warnings: list[SweepWarning]
    parts: list[Chart | Table] = field(init=False)

    def __post_init__(self) -> None:
        findings = self.findings
        parts = [*_results(findings), result_tables.failures(findings)]
        parts = [p for p in parts if (p.panels or p.notes if isinstance(p, Chart) else p.rows)]
        self.parts = [p if isinstance(p, Chart) else p.under(self.protocol) for p in parts]

    @property
    def charts(self) -> list[Chart]:
        return [part for part in self.parts if isinstance(part, Chart) and part.panels]

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]

    @property
    def opening(self) -> Opening | None:
        return Opening(self.findings) if self.findings.summaries else None

    @property
    def answer(self) -> str:
        return answers.answer(self.findings)

    @property
    def reranking_answer(self) -> str | None:
        return answers.reranking_answer(self.findings)

    @property
    def title(self) -> str:
        remark = "" if self.protocol == protocol_of({}) else f", {self.protocol}"
        name = self.findings.sources[0].data_set
        return words.data_name(self.findings.data | {"name": name}) + remark

    @property
    def protocol(self) -> str:
        return protocol_of(next(iter(self.findings.runs["settings"]), {}))

    @property
    def scope(self) -> str:
        """A line with the sizes of the data set and of the sweep."""
        data, runs = self.findings.data, self.findings.trained_runs
        states = runs.drop_duplicates("config")["config_state"].value_counts()
        configs = ", ".join(f"{n:,} {state}" for state, n in states.items()) or "none"
        counts = data["users"], data["items"], data["interactions"]
        sizes = map(words.count, counts, ("user", "item", "interaction"))
        line = f"{', '.join(sizes)}. Configs: {configs}; {words.count(len(runs), 'run')}."
        if points := sum(map(is_point, distinct(self.findings.summaries))):
            line += f" Re-ranking their models gave {words.count(points, 'more point')}."
        line += f" {protocol_sentence(self.protocol)}"
        return f"{line} {backtest.periods_note(self.findings)}".rstrip()


def _results(findings: Findings) -> list[Chart | Table]:
    if not findings.summaries:
        return []
    main, is_dated = main_breakdowns(findings), backtest.is_dated(findings)
    return [
        front_charts.pareto(findings),
        front_charts.parallel_coordinates(findings),
        group_tables.configs(findings),
        *group_shares.shares(findings),
        *(
            part(findings, each)
            for each in main
            for part in (front_charts.by_group, group_tables.by_group)
        ),
        *(group_tables.by_group(findings, b) for b in breakdowns(findings) if b not in main),
        result_tables.comparison(findings),
        significance_tables.against_baselines(findings),
        significance_tables.against_reranking(findings),
        backtest.backtest(findings) if is_dated else result_tables.fresh_splits(findings),
        result_tables.front(findings),
        setting_table.searched_settings(findings),
        search_charts.importance(findings),
        *search_charts.sensitivities(findings),
        front_charts.ablation(findings),
        result_tables.volumes(findings),
        search_charts.progress(findings),
        epoch_charts.metrics_by_epoch(findings),
        epoch_charts.p_by_epoch(findings),
        epoch_charts.gradients(findings),
    ]


def _rerun_instructions(source: Source) -> dict[str, str]:
    """Return what is needed to rerun a sweep, without store addresses, as reports get shared."""
    manifest = source.manifest
    spec = {key: value for key, value in manifest["spec"].items() if key != "storage_path"}
    spec["prepare"] = {key: value for key, value in spec["prepare"].items() if value is not None}
    return {
        "name": manifest["name"],
        "made": f"fairneg {manifest['fairneg']} on {manifest['created'][:10]}",
        "fingerprint": manifest["data"]["fingerprint"],
        "command": commands.repeat(source),
        "spec": yaml.safe_dump(spec, allow_unicode=True, sort_keys=False, default_flow_style=None),
    }


def render(sections: list[Section], overview: Overview | None = None) -> str:
    """Return the HTML page. Jinja escapes all text, and plotly.js is the only outside script."""
    package = resources.files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.globals |= {
        "plot": plotly_figures.plot,
        "outline": plotly_figures.outline,
        "rerun_instructions": _rerun_instructions,
    }
    environment.tests["chart"] = lambda part: isinstance(part, Chart)
    return environment.from_string(package.joinpath("page.html").read_text("utf-8")).render(
        sections=sections,
        overview=overview,
        generator_tag=GENERATOR_TAG,
        version=__version__,
        style=package.joinpath("page.css").read_text("utf-8"),
        script=package.joinpath("page.js").read_text("utf-8"),
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )
