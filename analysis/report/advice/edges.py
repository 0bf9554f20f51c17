"""Find the search ranges that validation results show to be too narrow."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.pareto import costs_of, on_front
from analysis.report.advice.remedies import AT_EDGE, position, wider_range
from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary, is_point
from fairneg.metrics import higher_is_better

# A config is inside a range if it is at least this share of the width away from the edge.
_INSIDE = 0.25
# A gain counts if it is this share of the metric, and this many standard errors over seeds.
_MIN_GAIN, _STANDARD_ERRORS = 0.01, 2
# A range that is far too high or low is flat inside. Without seed noise, a lead of this many times
# the spread inside shows that a slope begins, however small the gain is so far.
_FLAT, _MIN_GAIN_OFF_PLATEAU = 5, 0.002

Space = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Edge:
    """A `winner` at an end of the range of `key`, its relative `gain`, and a `wider` range."""

    winner: ConfigSummary
    key: str
    gain: float
    wider: Any


def judged_metric(findings: Findings) -> str:
    """Return the objective that a range is judged by: the utility, or else the first."""
    utility = findings.axes.utility
    return utility if utility in findings.objectives else findings.objectives[0]


def _costs(summaries: Sequence[ConfigSummary], metric: str) -> NDArray[np.float64]:
    return costs_of([summary["valid"] for summary in summaries], [metric])[:, 0]


def _peers(findings: Findings, winner: ConfigSummary) -> list[ConfigSummary]:
    """Return the method's finished configs, or for a re-ranked point, theirs at its bound."""

    def kind(summary: ConfigSummary) -> tuple[str, float | None]:
        return summary["variant"], summary["params"]["rerank"] if is_point(summary) else None

    return [summary for summary in findings.summaries if kind(summary) == kind(winner)]


def _slope(peers: list[ConfigSummary], space: Space, key: str, metric: str) -> float:
    """Return the cost's slope over the range of `key`, in a linear fit on all hyperparameters."""
    columns: list[Sequence[float | None]] = []
    for name in sorted(space, key=lambda name: name != key):
        values = [peer["settings"].get(name) for peer in peers]
        positions = [position(space[name], value) for value in values]
        one_hot = [[str(value) == each for value in values] for each in sorted({*map(str, values)})]
        columns += one_hot if None in positions else [positions]
    features, costs = np.array(columns, np.float64).T, _costs(peers, metric)
    return float(np.linalg.lstsq(features - features.mean(0), costs - costs.mean())[0][0])


def _gain(findings: Findings, winner: ConfigSummary, space: Space, key: str) -> float:
    """Return the relative lead over the configs inside the range, or 0 if it is no evidence.

    Only as much of it counts as a linear fit ascribes to `key`.
    """
    metric, peers = judged_metric(findings), _peers(findings, winner)
    edge, *positions = (position(space[key], s["settings"][key]) or 0 for s in (winner, *peers))
    ways, own = edge - np.array(positions), _costs([winner], metric)[0]
    is_inside = np.abs(ways) >= _INSIDE
    if not (is_inside.any() and own):
        return 0
    costs, ways = _costs(peers, metric)[is_inside], ways[is_inside]
    gain = min(costs.min() - own, -ways[costs.argmin()] * _slope(peers, space, key, metric))
    leaves_plateau = winner["is_deterministic"] and len(costs) > 1 and gain > _FLAT * np.ptp(costs)
    least = abs(own) * (_MIN_GAIN_OFF_PLATEAU if leaves_plateau else _MIN_GAIN)
    noise = _STANDARD_ERRORS * _seed_noise(findings, winner)
    return float(gain / abs(own)) if gain > max(least, noise) else 0


def _seed_noise(findings: Findings, winner: ConfigSummary) -> float:
    """Return the standard error of a difference of two configs. Confirm seeds validate too."""
    runs, ids = findings.runs, [peer["id"] for peer in _peers(findings, winner)]
    runs = runs[runs["config"].isin(ids) & (runs["state"] == "done") & (runs["stage"] != "resplit")]
    variances = runs.groupby("config")[f"valid_{judged_metric(findings)}"].var().dropna()
    return math.sqrt(2 * variances.mean() / len(winner["seeds"])) if len(variances) else 0


def _would_reach_front(findings: Findings, winner: ConfigSummary, gain: float) -> bool:
    """Return whether the same relative gain again would put a point of its model on the front."""
    metric, summaries = judged_metric(findings), findings.summaries
    is_own = np.array([s["trained_config"] == winner["trained_config"] for s in summaries])
    factor = 1 + gain if higher_is_better(metric) else 1 - gain
    valid = [
        summary["valid"] | ({metric: factor * summary["valid"][metric]} if own else {})
        for summary, own in zip(summaries, is_own, strict=True)
    ]
    return bool((on_front(costs_of(valid, findings.objectives)) & is_own).any())


def winners(findings: Findings) -> list[ConfigSummary]:
    """Return the selected config, and each method's best config by the judged metric."""
    metric = judged_metric(findings)
    tops = [each[_costs(each, metric).argmin()] for each in findings.by_method.values()]
    return [findings.pick, *tops]


def narrow_ranges(findings: Findings, spaces: Mapping[str, Space]) -> Iterator[Edge]:
    """Yield each edge that a winner lies at, where the results suggest that going past it pays."""
    for winner in winners(findings):
        space, settings = spaces.get(winner["method"], {}), winner["settings"]
        for key, dimension in space.items():
            share = position(dimension, settings.get(key))
            if (
                share is not None
                and not AT_EDGE < share < 1 - AT_EDGE
                and (gain := _gain(findings, winner, space, key))
                and _would_reach_front(findings, winner, gain)
                and (wider := wider_range(dimension, key, settings))
            ):
                yield Edge(winner, key, gain, wider)
