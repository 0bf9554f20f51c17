"""Pareto dominance, as pure functions on arrays of costs, where lower is better."""

from collections.abc import Mapping, Sequence

import moocore
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fairneg.metrics import higher_is_better


def as_costs(values: ArrayLike, objectives: Sequence[str]) -> NDArray[np.float64]:
    """Convert metric values to (points, objectives) costs, negated where higher is better."""
    signs = np.array([-1.0 if higher_is_better(key) else 1.0 for key in objectives])
    return np.asarray(values, np.float64).reshape(-1, len(objectives)) * signs


def costs_of(
    metrics: Sequence[Mapping[str, float]], objectives: Sequence[str]
) -> NDArray[np.float64]:
    """Convert dictionaries of metrics to (points, objectives) costs."""
    return as_costs([[row[key] for key in objectives] for row in metrics], objectives)


def on_front(costs: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return a mask of the non-dominated points. It keeps ties and excludes points with a NaN."""
    front = np.asarray(np.isfinite(costs).all(1))
    if front.any():
        finite_costs = costs[front]
        single_objective = costs.shape[1] == 1
        front[front] = (
            finite_costs[:, 0] == finite_costs.min()
            if single_objective
            else moocore.is_nondominated(finite_costs, keep_weakly=True)
        )
    return front


def ranks(costs: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return each point's non-domination rank, 0 on the Pareto front. A NaN ranks last."""
    finite, rank = np.isfinite(costs).all(1), np.zeros(len(costs), np.int64)
    if finite.any():
        finite_costs = costs[finite]
        single_objective = costs.shape[1] == 1
        finite_ranks = (
            np.unique(finite_costs, return_inverse=True)[1]
            if single_objective
            else moocore.pareto_rank(finite_costs)
        )
        rank[finite] = finite_ranks.ravel() - finite_ranks.min()
        rank[~finite] = rank.max() + 1
    return rank


def dominates(costs: NDArray[np.float64], others: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return a (points, others) mask of where a point Pareto-dominates one of `others`."""
    ours, theirs = costs[:, None], others[None]
    return np.asarray((ours <= theirs).all(2) & (ours < theirs).any(2))


def hypervolume(costs: NDArray[np.float64], reference: NDArray[np.float64]) -> float:
    """Return the volume that the points dominate, up to `reference`. NaN points are ignored."""
    inside = costs[np.isfinite(costs).all(1) & (costs < reference).all(1)]
    if not len(inside):
        return 0.0
    if costs.shape[1] == 1:
        return float(reference[0] - inside.min())
    return float(moocore.hypervolume(inside, ref=reference))


def knee(costs: NDArray[np.float64]) -> int:
    """Return the index of the Pareto front's knee point.

    With each objective scaled to the front's range, the knee has the lowest sum of costs. Ties,
    such as the two ends of a concave front, go to the point whose losses are smallest relative to
    the objectives' magnitudes.
    """
    front = np.flatnonzero(on_front(costs))
    points = costs[front]
    losses = points - points.min(0)
    scaled = (losses / np.maximum(losses.max(0), 1e-300)).sum(1).round(9)
    relative = (losses / np.maximum(np.abs(points).max(0), 1e-300)).sum(1)
    return int(front[np.lexsort((relative, scaled))[0]])
