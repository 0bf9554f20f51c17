"""An Optuna sampler that maximises the expected hypervolume improvement (EHVI).

One Gaussian process (GP) models each objective and each constraint. The sampler scores a fixed
number of untried candidates, which is much faster than optimising the acquisition function as
Optuna's GPSampler does. It estimates hypervolume by random scalarisations (Golovin and Zhang 2020),
which work for any number of objectives.

A cost is an objective with its sign chosen so that lower is better.
"""

from typing import Any

import numpy as np
import optuna
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from analysis.pareto import on_front
from analysis.tracking.records import OLD_RANK
from sweeps.search.ehvi.gaussian_process import Array, GaussianProcess
from sweeps.search.ehvi.unit_cube import Space, UnitCube

PARTIAL = "partial"
"""The user attribute that marks a pruned trial, whose values are only estimates."""

INITIAL_DESIGN_SIZE = 7
"""The maximum size of the initial design: the first trial and a Latin hypercube around it."""

DRAWS = 128
"""The number of Monte Carlo draws."""

# The GPs take over from the initial design once this many trials are complete.
_STARTUP_TRIALS = 4
# The initial design spans this fraction of each range, and less around a config of an old front.
_INITIAL_DESIGN_WIDTH, _WARM_DESIGN_WIDTH = 0.6, 0.35
_CANDIDATES = 512
# The standard deviation of local candidates around the Pareto-optimal points, in the unit cube.
_LOCAL_STD = 0.22
# The extra observation noise of a pruned trial, as a fraction of the variance of all values.
_PRUNED_NOISE = 0.1
# The reference point lies beyond the worst cost by this fraction of the observed range.
_REFERENCE_MARGIN = 1.0
# Costs are soft-clipped to at most median + _CLIP * (median - best).
_CLIP = 6


def _soft_clip(costs: Array) -> Array:
    """Soft-clip costs above the median, so that collapsed runs do not dominate a GP's scale."""
    median = np.median(costs, axis=0)
    scale = np.maximum(median - costs.min(0), 1e-12)
    return np.asarray(
        np.where(
            costs > median,
            median + _CLIP * scale * np.tanh((costs - median) / (_CLIP * scale)),
            costs,
        )
    )


def scalarise(costs: Array, reference: Array, directions: Array) -> Array:
    """Return the hypervolume scalarisation of (..., draws or 1, objectives) costs, by draw."""
    return np.asarray(((reference - costs) / directions).min(-1).clip(0) ** len(reference))


def expected_hypervolume_improvement(
    draws: Array, front: Array, reference: Array, directions: Array
) -> Array:
    """Return a Monte Carlo estimate of each candidate's EHVI, up to a constant factor.

    Args:
        draws: (candidates, draws, objectives) posterior samples of the costs. An infinite sample,
            which marks an infeasible one, improves nothing.
        front: (points, objectives) the costs on the current Pareto front.
        reference: (objectives,) the hypervolume's reference point.
        directions: (draws, objectives) scalarisation weights, uniform on the positive part of the
            unit sphere.
    """
    best = scalarise(front[:, None], reference, directions).max(0, initial=0)
    return np.asarray((scalarise(draws, reference, directions) - best).clip(0).mean(1))


class Observations:
    """The complete trials as arrays, with each cost scaled from 0 (best) to 1 (worst).

    Attributes:
        points: (trials, hyperparameters) the trials' points in the unit cube.
        costs: (trials, objectives) the soft-clipped and scaled costs.
        lower_bounds: (objectives,) the lowest possible value of each scaled cost.
        violations: (trials, constraints) the constraint values; positive means violated.
        pruned: (trials,) which trials were pruned, and so have estimated values.
        feasible: (trials,) which trials were not pruned and meet every constraint.
        utility_index: The index of the first maximised objective, or None.
        reference: (objectives,) the hypervolume's reference point. Its utility is the median of
            the initial design, since a less accurate model is of little use however fair it is.
            That limit is dropped if there are constraints, which then define what is acceptable.
    """

    def __init__(self, study: Study, cube: UnitCube, done: list[FrozenTrial]) -> None:
        maximised = np.array([each == StudyDirection.MAXIMIZE for each in study.directions])
        costs = _soft_clip(np.array([each.values for each in done]) * np.where(maximised, -1, 1))
        best, spread = costs.min(0), np.maximum(np.ptp(costs, axis=0), 1e-12)
        self.points, self.costs = cube.encode(done), (costs - best) / spread
        # A cost that has never been negative, such as a disparity, is assumed to be at least zero.
        self.lower_bounds = np.where(best >= 0, -best / spread, -np.inf)
        violations = [list(each.constraints.values()) for each in done]
        self.violations = np.array(violations).reshape(len(done), -1)
        self.pruned = np.array([bool(each.user_attrs.get(PARTIAL)) for each in done])
        self.feasible: NDArray[np.bool_] = ~self.pruned & (self.violations <= 0).all(1)
        self.utility_index = int(maximised.argmax()) if maximised.any() else None
        self.reference = np.full(len(maximised), 1 + _REFERENCE_MARGIN)
        if self.utility_index is not None and not self.violations.size:
            self.reference[self.utility_index] = max(
                np.median(self.costs[:INITIAL_DESIGN_SIZE, self.utility_index]), 1e-3
            )

    def pareto_points(self) -> Array:
        """Return the feasible Pareto-optimal points, or all points if none is feasible."""
        front = self.points[self.feasible][on_front(self.costs[self.feasible])]
        return front if len(front) else self.points

    def fit_models(self, cube: UnitCube) -> list[GaussianProcess]:
        """Fit one GP per objective and per constraint.

        The prior mean of utility is its worst observed value, which discourages proposals far from
        all observations.
        """
        features, extra_noise = cube.features(self.points), _PRUNED_NOISE * self.pruned
        return [
            GaussianProcess(
                features,
                column,
                extra_noise,
                prior_mean=column.max() if index == self.utility_index else None,
            )
            for index, column in enumerate(np.hstack([self.costs, self.violations]).T)
        ]


class EhviSampler(optuna.samplers.BaseSampler):
    """An EHVI sampler for one or more objectives. It supports constraints and running trials."""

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

    def _candidates(self, cube: UnitCube, centres: Array, tried: Array) -> Array:
        """Return untried candidates: half are uniform, and half are normal around `centres`."""
        shape = _CANDIDATES // 2, tried.shape[1]
        local = self.rng.choice(centres, shape[0]) + self.rng.normal(0, _LOCAL_STD, shape)
        points = np.unique(cube.snap(np.vstack([self.rng.random(shape), local])), axis=0)
        return np.asarray(points[(np.abs(points[:, None] - tried).max(2) > 1e-3).all(1)])

    def _initial_point(self, cube: UnitCube, tried: Array, is_warm: bool) -> Array:
        """Return the next point of a Latin hypercube: in the emptiest stratum of each dimension.

        Within the initial design, ordered dimensions are limited to a box around the first trial.
        Later points, needed while too few trials are complete, span the whole space.
        """
        n_strata = INITIAL_DESIGN_SIZE - 1
        is_local = [
            len(tried) < INITIAL_DESIGN_SIZE and cube.is_ordered(name) for name in cube.space
        ]
        width = np.where(is_local, _WARM_DESIGN_WIDTH if is_warm else _INITIAL_DESIGN_WIDTH, 1)
        low = tried[0] * (1 - width)
        strata = np.floor((tried[1:] - low) / width * n_strata).clip(0, n_strata - 1)
        counts = (strata[..., None] == np.arange(n_strata)).sum(0)
        chosen = (counts + self.rng.random(counts.shape)).argmin(1)
        return np.asarray(low + width * (chosen + self.rng.random(len(low))) / n_strata)

    def _directions(self, n_objectives: int) -> Array:
        directions = np.abs(self.rng.normal(size=(DRAWS, n_objectives)))
        return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))

    def _by_ehvi(
        self,
        cube: UnitCube,
        observed: Observations,
        models: list[GaussianProcess],
        running: Array,
        candidates: Array,
    ) -> Array:
        """Return the candidates, sorted from the highest EHVI to the lowest."""
        queries = cube.features(np.vstack([running, candidates]))
        # The predictions have a column per objective, followed by a column per constraint.
        n_objectives = len(observed.reference)
        predictions = [model.predict(queries) for model in models]
        means, stds = np.array(predictions).transpose(1, 2, 0)
        # Kriging believer: running trials join the Pareto front with their predicted means, if
        # those are feasible, so that the next proposal goes elsewhere.
        fantasies, means = np.split(means, [len(running)])
        stds = stds[len(running) :]
        fantasies = fantasies[(fantasies[:, n_objectives:] <= 0).all(1)]
        front = np.vstack([observed.costs[observed.feasible], fantasies[:, :n_objectives]])
        draws = means[:, None] + stds[:, None] * self.rng.normal(size=(DRAWS, means.shape[1]))
        draws[(draws[..., n_objectives:] > 0).any(2)] = np.inf
        ehvi = expected_hypervolume_improvement(
            draws=np.maximum(draws[..., :n_objectives], observed.lower_bounds) / observed.reference,
            front=front[on_front(front)] / observed.reference,
            reference=np.ones(n_objectives),
            directions=self._directions(n_objectives),
        )
        # Break ties, as when EHVI is zero everywhere, by the lowest confidence bound: of the
        # constraint violations if there are constraints, and otherwise of the costs.
        confidence_bounds = (means - 2 * stds)[:, n_objectives if observed.violations.size else 0 :]
        return np.asarray(candidates[np.lexsort((confidence_bounds.sum(1), -ehvi))])

    def _choose(
        self, cube: UnitCube, observed: Observations, running: Array, candidates: Array
    ) -> Array:
        """Return the next point."""
        models = observed.fit_models(cube)
        return np.asarray(self._by_ehvi(cube, observed, models, running, candidates)[0])

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Space) -> Space:
        trials = [
            t for t in study.get_trials(deepcopy=False) if search_space.keys() <= t.params.keys()
        ]
        if not trials or not search_space:
            return {}
        cube = UnitCube(search_space)
        done = [each for each in trials if each.state == TrialState.COMPLETE]
        if len(done) < _STARTUP_TRIALS:
            is_warm = OLD_RANK in trials[0].system_attrs
            return cube.decode(self._initial_point(cube, cube.encode(trials), is_warm))
        observed = Observations(study, cube, done)
        candidates = self._candidates(cube, observed.pareto_points(), cube.encode(trials))
        if not len(candidates):
            return {}
        running = cube.encode([each for each in trials if each.state == TrialState.RUNNING])
        return cube.decode(self._choose(cube, observed, running, candidates))
