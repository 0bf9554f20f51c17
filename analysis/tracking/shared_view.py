"""How a sweep looks in the MLflow UI: its saved views, its colours, and the links between pages.

The UI loads 100 runs at a time, and its charts draw only the loaded ones. So each view's title
says how many configs it has, and whether all of them are loaded.
"""

import json
import re
import textwrap
import zlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any
from urllib.parse import quote, urlencode

from analysis.tracking.metric_keys import encode_key
from analysis.tracking.sweep_format import data_set_of, runs_filter

NOTE_TAG = "mlflow.note.content"
PAGE_SIZE = 100
_KEY = "fairneg"
_TAGS = ("on_front", "picked", "missed_bound", "method")
# MLflow limits an experiment's tag to 5,000 characters.
_MAX_PARAMS, _MAX_OBJECTIVES, _MAX_LEGEND = 14, 4, 150
_COLOURS = {
    "blue": "#0072b2",
    "orange": "#e69f00",
    "green": "#009e73",
    "pink": "#e377c2",
    "sky blue": "#56b4e9",
    "brown": "#8c564b",
    "purple": "#7b3fbf",
    "yellow": "#e3d52b",
    "grey": "#808080",
    "lime": "#8fd14f",
    "navy": "#1b2a6b",
    "tan": "#d2b48c",
}
_MISSED_COLOUR = "#e00000"
# By view: its name, and the tag and value that its config runs have.
_VIEWS = {
    "methods": ("Fronts by method", "on_method_front", "true"),
    "front": ("Pareto front", "on_front", "true"),
    "all": ("Finished configs", "state", "done"),
}
Tags = Mapping[str, str]


def _colour_names(manifest: Mapping[str, Any]) -> dict[str, str]:
    names = list(_COLOURS)
    return {label: names[n % len(names)] for n, label in enumerate(manifest["spec"]["methods"])}


def result_tags(
    manifest: Mapping[str, Any], method: str, flags: Mapping[str, bool]
) -> dict[str, str]:
    """Return a config's flags as tags, with its method's colour, or red if it missed its bound."""
    colour = _COLOURS[_colour_names(manifest).get(method, "grey")]
    tags = {name: str(value).lower() for name, value in flags.items()}
    return tags | {"mlflow.runColor": _MISSED_COLOUR if flags["missed_bound"] else colour}


def _path(page: str, **query: str) -> str:
    # Without `workflowType`, the UI shows its navigation for language models.
    return f"#/{page}?{urlencode(query | {'workflowType': 'machine_learning'}, quote_via=quote)}"


def page_path(experiment: str, rest: str = "runs", **query: str) -> str:
    """Return the address of one of an experiment's pages, relative to the UI's."""
    return _path(f"experiments/{experiment}/{rest}", **query)


def _view_key(sweep: str, suffix: str = "") -> str:
    """Return the key of a saved view. Each sweep of a study has its own views."""
    data_set = data_set_of(sweep)
    return _KEY + suffix + (f"-{zlib.crc32(data_set.encode()):08x}" if data_set else "")


def view_path(sweep: str, experiment: str, **query: str) -> str:
    """Return the address of the view that the UI opens on, for the sweep of that name."""
    return page_path(experiment, viewStateShareKey=_view_key(sweep), **query)


def _objectives(manifest: Mapping[str, Any]) -> list[str]:
    return list(map(encode_key, manifest["spec"]["objectives"][:_MAX_OBJECTIVES]))


def curves_path(manifest: Mapping[str, Any], experiment: str, run_id: str) -> str:
    """Return the address of a seed run's objectives by epoch. The page offers its other curves."""
    keys = _objectives(manifest)
    # The page finds `runs` only as the first parameter.
    query = {"runs": [run_id], "experiments": [experiment], "metric": keys[0]}
    texts = {name: _as_json(value) for name, value in (query | {"plot_metric_keys": keys}).items()}
    return _path("metric", **texts, x_axis="step")


def run_note(sweep: str, experiment: str, curves: str | None, present: str | None = None) -> str:
    """Return a run's description: links to the view, and to the address `curves`.

    If the `present` description is a user's, it is returned instead.
    """
    note = f"[Front, pick and report]({view_path(sweep, experiment)})"
    if present is not None and not re.fullmatch(rf"{re.escape(note)}( · \[Curves]\S+)?", present):
        return present
    return f"{note} · [Curves]({curves})" if curves else note


def _scatter(x: str, y: str) -> dict[str, Any]:
    return {
        "uuid": f"{x}-{y}",
        "type": "SCATTER",
        "metricSectionId": _KEY,
        "xaxis": {"key": x, "type": "METRIC"},
        "yaxis": {"key": y, "type": "METRIC"},
        "runsCountToCompare": 1000,
        "deleted": False,
        "isGenerated": False,
    }


def _state(manifest: Mapping[str, Any], where: str, title: str, has_miss: bool) -> dict[str, Any]:
    """Return a table of the config runs that match `where`, and a scatter of their objectives."""
    objectives = _objectives(manifest)
    searched = dict.fromkeys(key for space in manifest.get("spaces", {}).values() for key in space)
    columns = [
        *([("tags", "missed_bound")] if has_miss else []),
        *(("metrics", f"{split}_{key}") for split in ("valid", "test") for key in objectives),
        *(("tags", key) for key in _TAGS),
        *(("params", key) for key in ["rerank", *searched][:_MAX_PARAMS]),
    ]
    # Each column, in order, with the pixels that fit its heading.
    widths = {f"{kind}.`{key}`": max(7 * len(key) + 25, 85) for kind, key in columns}
    utility, *others = (f"valid_{key}" for key in objectives)
    return {
        "searchFilter": where,
        "orderByKey": "tags.`on_front`",
        "orderByAsc": False,
        "selectedColumns": list(widths),
        # A narrow window unpins the name, which would then come last.
        "columnOrder": ["attributes.`Run Name`", *widths],
        "columnWidths": widths,
        "runsHiddenMode": "SHOW_ALL",
        "runListHidden": True,  # Beside the chart, which then has the whole width.
        "compareRunSections": [{"uuid": _KEY, "name": title, "display": True, "columns": 1}],
        "compareRunCharts": [_scatter(other, utility) for other in others],
        "isAccordionReordered": True,
    }


def _name(view: str, shown: Sequence[Tags] | None) -> str:
    name = _VIEWS[view][0]
    if shown is None:
        return f"{name} so far, {PAGE_SIZE} at a time"
    if len(shown) > PAGE_SIZE:
        return f"{name}: {len(shown)}, loaded {PAGE_SIZE} at a time"
    return f"{name}: all {len(shown)}"


def _legend(manifest: Mapping[str, Any], shown: Sequence[Tags], has_miss: bool) -> str:
    methods = {tags["method"] for tags in shown}
    colours = _colour_names(manifest).items()
    parts = [f"{label} is {colour}" for label, colour in colours if label in methods or not shown]
    return textwrap.shorten(", ".join(["A missed bound is red"] * has_miss + parts), _MAX_LEGEND)


def view_tags(manifest: Mapping[str, Any], configs: Sequence[Tags] | None = None) -> dict[str, str]:
    """Return the experiment's tags that hold its saved views.

    Args:
        manifest: The sweep's manifest.
        configs: The tags of its config runs, or None while they may still change.
    """
    shown = {
        view: None if configs is None else [tags for tags in configs if tags.get(tag) == value]
        for view, (_, tag, value) in _VIEWS.items()
    }
    fits = configs is not None and len(shown["methods"] or ()) <= PAGE_SIZE
    first, second = ("methods", "front") if fits else ("front", "methods")
    created = int(1000 * datetime.fromisoformat(manifest["created"]).timestamp())
    stored, sweep = {}, manifest["name"]
    for suffix, view in {"": first, "-2": second, "-3": "all"}.items():
        name = ". ".join(filter(None, [data_set_of(sweep), _name(view, shown[view])]))
        key, (_, tag, value) = _view_key(sweep, suffix), _VIEWS[view]
        where = runs_filter(sweep, f"tags.{tag} = '{value}'", "tags.level = 'config'")
        has_miss = any(tags.get("missed_bound") == "true" for tags in shown[view] or ())
        title = f"{name}. {_legend(manifest, shown[view] or (), has_miss)}"
        state = _state(manifest, where, title, has_miss)
        content = {"name": name, "createdAt": created, "state": _as_json(state)}
        stored[f"mlflow.sharedViewState.{key}"] = _as_json(content)
    return stored


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
