"""Find the metric behind a key such as `ndcg_at_20`.

A user's metric is known once its class is loaded, or once a stored sweep or model that describes it
is read. So results can be analysed without the code that computed them.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from fairneg.errors import InputError, suggest
from fairneg.metrics.base import Breakdown, Metric
from fairneg.metrics.builtin import BUILTIN_METRICS

# The values that exist only per group, with their ranges.
_GROUP_SERIES = {"exposure": (0, math.inf), "cell_recall": (0, 1)}
_WORDS = ("label", "term", "definition", "goal")
_FLAGS = ("higher_is_better", "is_utility")
_known = dict(BUILTIN_METRICS)


def parse_metric(key: str) -> tuple[str, int]:
    """Split a key such as `ndcg_at_20` into its name and k, or raise an InputError."""
    match = re.fullmatch(r"(\w+)_at_([1-9][0-9]{0,8})", key)
    if match and match[1] in _known:
        return match[1], int(match[2])
    k = re.search(r"[1-9][0-9]*$", key)
    known = [f"{name}_at_{k[0] if k else 20}" for name in _known]
    raise InputError(f"Unknown metric {key!r}. {suggest(key, known)}")


def metric_of(key: str) -> type[Metric]:
    """Return the class of a key's metric."""
    return _known[parse_metric(key)[0]]


def higher_is_better(key: str) -> bool:
    """Return True if the metric is maximised, and False if it is minimised."""
    return metric_of(key).higher_is_better


def metric_name(key: str) -> str:
    """Return a metric's display name: `recall_disp_at_20` becomes `Recall-Disp@20`."""
    name, k = parse_metric(key)
    return f"{_known[name].label or name.title().replace('_', '-')}@{k}"


def needs_user_groups(metric: type[Metric]) -> bool:
    """Return True if a metric exists only for data with user groups."""
    return metric.breakdown in ("user_groups", "cells")


def clipped(key: str, value: float, half_width: float) -> list[float]:
    """Return the ends of an interval around `value`, within the values that the metric can take."""
    name = key.partition("_at_")[0]
    low, high = _GROUP_SERIES.get(name) or _known.get(name, Metric).range
    ends = max(value - half_width, min(low, value)), min(value + half_width, max(high, value))
    return list(map(float, ends))


def _problem(kind: type[Metric], others: Iterable[str]) -> str | None:
    name = getattr(kind, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"(?!.*_at(_|$))[a-z][a-z0-9_]{0,39}", name)):
        return "needs a `name` of up to 40 lower-case letters, digits and _, without _at_."
    if name in (*BUILTIN_METRICS, *_GROUP_SERIES, *others):
        return f"has the name of another metric, {name}. Rename it."
    if kind.per_user is Metric.per_user and kind.value is Metric.value:
        return "is incomplete. Define per_user or value."
    wrong = [key for key in _FLAGS if not isinstance(getattr(kind, key), bool)]
    wrong += [key for key in _WORDS if not isinstance(getattr(kind, key), str)]
    wrong += ["breakdown"] * (kind.breakdown not in (None, *get_args(Breakdown)))
    ends = kind.range if isinstance(kind.range, tuple | list) else ()
    is_range = len(ends) == 2 and all(isinstance(end, int | float) for end in ends)
    wrong += ["range"] * (not (is_range and ends[0] < ends[1]))
    return f"has an invalid `{wrong[0]}`. See the attributes of fairneg.Metric." if wrong else None


def load_metrics(references: Iterable[str]) -> dict[str, type[Metric]]:
    """Import users' metrics, which `module:Class` names, and return them by their names."""
    from fairneg.settings.plugins import import_class  # Lazy: pydantic is slow to import.

    found: dict[str, type[Metric]] = {}
    for reference in (each for each in references if each not in BUILTIN_METRICS):
        kind: type[Metric] = import_class(reference, Metric)
        if problem := _problem(kind, found):
            raise InputError(f"{reference} {problem}")
        found[kind.name] = _known[kind.name] = kind
    return found


def describe_metrics(references: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return all but the formula of users' metrics, as JSON values for a manifest's `metrics`."""
    return {
        name: {key: getattr(kind, key) for key in (*_FLAGS, *_WORDS, "breakdown")}
        | {"range": [end if math.isfinite(end) else None for end in kind.range]}
        for name, kind in load_metrics(references).items()
    }


def declare_metrics(manifest: Mapping[str, Any]) -> None:
    """Make the metrics that a stored manifest describes known."""
    for name, traits in manifest.get("metrics", {}).items():
        ends = zip(traits["range"], Metric.range, strict=True)
        extent = tuple(widest if end is None else end for end, widest in ends)
        _known[name] = type(name, (Metric,), traits | {"name": name, "range": extent})
