"""Put a report's parts in order, and render them as one self-contained HTML page."""

import shlex
from dataclasses import dataclass, field
from importlib import resources

import jinja2
import yaml

from analysis.report import epoch_charts, front_charts, plotly_figures, search_charts, tables, words
from analysis.report.charts import Chart
from analysis.report.findings import Findings
from analysis.report.table_formats import Table
from analysis.tracking.locate import Source
from fairneg import __version__

MARK = '<meta name="generator" content="fairneg report">'


@dataclass
class Section:
    """What the report says of one set of comparable runs. `prefix` starts its files' names."""

    found: Findings
    prefix: str
    parts: list[Chart | Table] = field(init=False)

    def __post_init__(self) -> None:
        found = self.found
        parts = [*_results(found), tables.failures(found)]
        self.parts = [p for p in parts if (p.panels if isinstance(p, Chart) else p.rows)]

    @property
    def charts(self) -> list[Chart]:
        return [part for part in self.parts if isinstance(part, Chart)]

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]

    @property
    def answer(self) -> str:
        return words.answer(self.found)

    @property
    def title(self) -> str:
        data, settings = self.found.data, self.found.runs["settings"]
        masked = len(settings) > 0 and bool(settings.iloc[0].get("mask_valid"))
        return str(data["name"] + " (synthetic)" * data["synthetic"] + ", mask_valid" * masked)

    @property
    def scope(self) -> str:
        """The sizes of the data and of the sweep."""
        data, runs = self.found.data, self.found.runs
        states = runs.drop_duplicates("config")["config_state"].value_counts()
        configs = ", ".join(f"{n:,} {state}" for state, n in states.items()) or "none"
        sizes = [words.count(data[noun + "s"], noun) for noun in ("user", "item", "interaction")]
        return f"{', '.join(sizes)}. Configs: {configs}; {words.count(len(runs), 'run')}."


def _results(found: Findings) -> list[Chart | Table]:
    if not found.entries:
        return []
    return [
        front_charts.pareto(found),
        tables.comparison(found),
        tables.tests(found),
        tables.front(found),
        front_charts.recall_by_group(found),
        tables.groups(found),
        epoch_charts.p_by_epoch(found),
        epoch_charts.metrics_by_epoch(found),
        tables.volumes(found),
        search_charts.progress(found),
        search_charts.importance(found),
        *search_charts.sensitivities(found),
        front_charts.ablation(found),
        epoch_charts.gradients(found),
    ]


def _recipe(source: Source) -> dict[str, str]:
    """How to repeat a sweep. The page is passed around, so it holds no address of a store."""
    manifest = source.manifest
    spec = {key: value for key, value in manifest["spec"].items() if key != "storage_path"}
    spec["prepare"] = {key: value for key, value in spec["prepare"].items() if value is not None}
    file = f"{source.folder.resolve().name}/spec.yaml" if source.folder else "spec.yaml"
    return {
        "name": manifest["name"],
        "made": f"fairneg {manifest['fairneg']} on {manifest['created'][:10]}",
        "fingerprint": manifest["data"]["fingerprint"],
        "command": shlex.join(["fairneg", "sweep", f"./{file}", "--out", "again"]),
        "spec": yaml.safe_dump(spec, allow_unicode=True, sort_keys=False, default_flow_style=None),
    }


def render(sections: list[Section]) -> str:
    """The page. Jinja escapes all text, and the only script beside ours is plotly.js."""
    ours = resources.files(__package__)
    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    engine.globals |= {
        "plot": plotly_figures.plot,
        "outline": plotly_figures.outline,
        "recipe": _recipe,
    }
    engine.tests["chart"] = lambda part: isinstance(part, Chart)
    return engine.from_string(ours.joinpath("page.html").read_text("utf-8")).render(
        sections=sections,
        mark=MARK,
        version=__version__,
        plotly=resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8"),
    )
