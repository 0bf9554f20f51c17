"""The view of a sweep that the MLflow UI opens on, which MLflow keeps in an experiment's tag."""

import json
from datetime import datetime
from typing import Any

from analysis.tracking.metric_keys import encode_key

_KEY = "fairneg"
# Without `workflowType`, the UI opens in its mode for language models.
VIEW_QUERY = f"?workflowType=machine_learning&viewStateShareKey={_KEY}"
_TAGS = ("on_front", "picked", "method")
# MLflow limits an experiment's tag to 5,000 characters.
_MAX_PARAMS, _MAX_OBJECTIVES = 16, 4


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


def view_tags(manifest: dict[str, Any]) -> dict[str, str]:
    """Return the tag of the view: the Pareto front first, in a table and in a scatter chart."""
    objectives = list(map(encode_key, manifest["spec"]["objectives"][:_MAX_OBJECTIVES]))
    searched = dict.fromkeys(key for space in manifest.get("spaces", {}).values() for key in space)
    columns = {
        "metrics": [f"{split}_{key}" for split in ("valid", "test") for key in objectives],
        "tags": _TAGS,
        "params": ["rerank", *searched][:_MAX_PARAMS],
        "attributes": ["Dataset"],
    }
    # Each column, in order, with the pixels that fit its heading.
    widths = {
        f"{kind}.`{key}`": 260 if key == "Dataset" else max(7 * len(key) + 25, 85)
        for kind, keys in columns.items()
        for key in keys
    }
    utility, *others = (f"valid_{key}" for key in objectives)
    state = {
        "orderByKey": "tags.`on_front`",
        "orderByAsc": False,
        "selectedColumns": list(widths),
        "columnOrder": list(widths),
        "columnWidths": widths,
        "runsHiddenMode": "SHOW_ALL",
        "compareRunSections": [
            {"uuid": _KEY, "name": "Fairness and utility", "display": True, "columns": 1}
        ],
        "compareRunCharts": [_scatter(other, utility) for other in others],
        "isAccordionReordered": True,
    }
    created = int(1000 * datetime.fromisoformat(manifest["created"]).timestamp())
    view = {"name": "Pareto front", "createdAt": created, "state": json.dumps(state)}
    return {f"mlflow.sharedViewState.{_KEY}": json.dumps(view)}
