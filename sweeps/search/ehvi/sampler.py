"""An Optuna sampler that proposes the untried config with the most expected hypervolume.

A Gaussian process models each objective. Scoring a fixed set of candidates is far quicker than
optimising, as Optuna's GPSampler does. Hypervolume is estimated by random scalarisations (Golovin
and Zhang 2020), for any number of objectives.
"""

from typing import Any

import numpy as np
import optuna
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from analysis.pareto import on_front
from sweeps.search.ehvi.gaussian_process import Array, GaussianProcess
from sweeps.search.ehvi.unit_cube import Space, UnitCube

PARTIAL = "partial"
"""The user attribute of a trial whose values come from an unfinished run."""

OPENING = 7
"""The most trials that open a search: the first, and a Latin hypercube around it."""

_STARTUP_TRIALS = 4
# The opening spans this share of each range.
_BOX = 0.6
_CANDIDATES, _DRAWS = 512, 128
# How far candidates lie from the front, in the unit cube.
_STEP = 0.22
# The added variance of a pruned trial's values, as a share of all values' variance.
_DOUBT = 0.1
# The reference point lies this share of the values' range beyond the worst.
_MARGIN = 1.0
# A cost counts as at most this many times as far above the median as the best lies below it.
_CLIP = 6


def _tamed(costs: Array) -> Array:
    """Pull in collapsed runs, which would take up the whole of a model's scale."""
    middle = np.median(costs, axis=0)
    reach = np.maximum(middle - costs.min(0), 1e-12)
    return np.asarray(
        np.where(
            costs > middle,
            middle + _CLIP * reach * np.tanh((costs - middle) / (_CLIP * reach)),
            costs,
        )
    )


def expected_gains(draws: Array, front: Array, corner: Array, directions: Array) -> Array:
    """Each candidate's expected gain in hypervolume, up to a factor.

    Args:
        draws: (candidates, draws, objectives) costs. Infinity marks a draw that counts for nothing.
        directions: (draws, objectives) uniform on the positive part of the unit sphere.
    """

    def reach(costs: Array) -> Array:
        return np.asarray(((corner - costs) / directions).min(-1).clip(0) ** len(corner))

    return np.asarray((reach(draws) - reach(front[:, None]).max(0, initial=0)).clip(0).mean(1))


class _Results:
    """The complete trials, with each cost scaled so that the best is 0 and the worst 1.

    Attributes:
        utility: The place of the first maximised objective, if there is one.
        corner: The reference point. In utility it is the opening's median, since a worse model is
            of little use however fair. Constraints say what is of use, so they take its place.
    """

    def __init__(self, study: Study, cube: UnitCube, done: list[FrozenTrial]) -> None:
        maximised = np.array([each == StudyDirection.MAXIMIZE for each in study.directions])
        costs = _tamed(np.array([each.values for each in done]) * np.where(maximised, -1, 1))
        least, spread = costs.min(0), np.maximum(np.ptp(costs, axis=0), 1e-12)
        self.points, self.costs = cube.of(done), (costs - least) / spread
        # A cost that has never been negative, such as a disparity, is taken to end at zero.
        self.floor = np.where(least >= 0, -least / spread, -np.inf)
        self.excesses = np.array([list(t.constraints.values()) for t in done]).reshape(
            len(done), -1
        )
        self.whole = np.array([not each.user_attrs.get(PARTIAL) for each in done])
        self.allowed: NDArray[np.bool_] = self.whole & (self.excesses <= 0).all(1)
        self.utility = int(maximised.argmax()) if maximised.any() else None
        self.corner = np.full(len(maximised), 1 + _MARGIN)
        if self.utility is not None and not self.excesses.size:
            self.corner[self.utility] = max(np.median(self.costs[:OPENING, self.utility]), 1e-3)

    def good(self) -> Array:
        """The points of the front, or all while none is allowed."""
        front = self.points[self.allowed][on_front(self.costs[self.allowed])]
        return front if len(front) else self.points

    def models(self, cube: UnitCube) -> list[GaussianProcess]:
        """One for each objective and constraint. Far from all results, utility is the worst."""
        known, doubt = cube.features(self.points), _DOUBT * ~self.whole
        return [
            GaussianProcess(known, column, doubt, column.max() if place == self.utility else None)
            for place, column in enumerate(np.hstack([self.costs, self.excesses]).T)
        ]


class EhviSampler(optuna.samplers.BaseSampler):
    """Takes one or more objectives, constraints, and trials that are still running."""

    def __init__(self, seed: int | None = None) -> None:
        self.rng, self.random = np.random.default_rng(seed), optuna.samplers.RandomSampler(seed)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Space:
        trials = study.get_trials(deepcopy=False)
        space = optuna.search_space.intersection_search_space(trials) or trials[0].distributions
        return {name: each for name, each in space.items() if not each.single()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        return self.random.sample_independent(study, trial, name, distribution)

    def _candidates(self, cube: UnitCube, good: Array, tried: Array) -> Array:
        """Half from anywhere, and half from around the front."""
        shape = _CANDIDATES // 2, tried.shape[1]
        near = self.rng.choice(good, shape[0]) + self.rng.normal(0, _STEP, shape)
        points = np.unique(cube.snapped(np.vstack([self.rng.random(shape), near])), axis=0)
        return np.asarray(points[(np.abs(points[:, None] - tried).max(2) > 1e-3).all(1)])

    def _opening(self, cube: UnitCube, tried: Array) -> Array:
        """A point in the emptiest slice of each range; around the first trial, then anywhere."""
        slices = OPENING - 1
        near = [len(tried) < OPENING and cube.is_ordered(name) for name in cube.space]
        width = np.where(near, _BOX, 1)
        low = tried[0] * (1 - width)
        taken = np.floor((tried[1:] - low) / width * slices).clip(0, slices - 1)
        counts = (taken[..., None] == np.arange(slices)).sum(0)
        chosen = (counts + self.rng.random(counts.shape)).argmin(1)
        return np.asarray(low + width * (chosen + self.rng.random(len(low))) / slices)

    def _best(self, cube: UnitCube, results: _Results, running: Array, candidates: Array) -> Array:
        asked, width = cube.features(np.vstack([running, candidates])), len(results.corner)
        predictions = [model.predict(asked) for model in results.models(cube)]
        means, spreads = np.array(predictions).transpose(1, 2, 0)
        # Running trials are taken to turn out as predicted, so the next one goes elsewhere.
        believed, means = np.split(means, [len(running)])
        spreads, believed = spreads[len(running) :], believed[(believed[:, width:] <= 0).all(1)]
        front = np.vstack([results.costs[results.allowed], believed[:, :width]])
        draws = means[:, None] + spreads[:, None] * self.rng.normal(size=(_DRAWS, means.shape[1]))
        draws[(draws[..., width:] > 0).any(2)] = np.inf
        directions = np.abs(self.rng.normal(size=(_DRAWS, width)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        gains = expected_gains(
            np.maximum(draws[..., :width], results.floor) / results.corner,
            front[on_front(front)] / results.corner,
            np.ones(width),
            directions,
        )
        # Where no draw gains anything, the candidate nearest to the constraints, or the boldest.
        hope = (means - 2 * spreads)[:, width if results.excesses.size else 0 :]
        return np.asarray(candidates[np.lexsort((hope.sum(1), -gains))[0]])

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Space) -> Space:
        trials = [
            t for t in study.get_trials(deepcopy=False) if search_space.keys() <= t.params.keys()
        ]
        if not trials or not search_space:
            return {}
        cube, done = UnitCube(search_space), [t for t in trials if t.state == TrialState.COMPLETE]
        if len(done) < _STARTUP_TRIALS:
            return cube.params(self._opening(cube, cube.of(trials)))
        results = _Results(study, cube, done)
        candidates = self._candidates(cube, results.good(), cube.of(trials))
        if not len(candidates):
            return {}
        running = cube.of([each for each in trials if each.state == TrialState.RUNNING])
        return cube.params(self._best(cube, results, running, candidates))
