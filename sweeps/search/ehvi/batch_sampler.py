"""An EHVI sampler that proposes several points from one fit of its Gaussian processes.

It is greedy batch EHVI (Daulton, Balandat and Bakshy 2020). The costs of the running trials and of
the candidates are drawn jointly. Each point is the candidate that adds the most hypervolume, over
the draws, to the Pareto front, the running trials and the points before it.
"""

from collections import deque

import numpy as np
from optuna.study import Study
from optuna.trial import FrozenTrial

from sweeps.search.ehvi.gaussian_process import Array
from sweeps.search.ehvi.sampler import DRAWS, EhviSampler, Observations, scalarise
from sweeps.search.ehvi.unit_cube import Space, UnitCube

# Joint draws take time with the square of their number, so only the best candidates get them.
_SHORTLIST = 96


class BatchEhviSampler(EhviSampler):
    """Answers `size` calls of `Study.ask` from one fit. No result should be told between them."""

    def __init__(self, seed: int | None, size: int) -> None:
        super().__init__(seed)
        self.size, self.batch = size, deque[Space]()

    def _choose(
        self, cube: UnitCube, observed: Observations, running: Array, candidates: Array
    ) -> Array:
        """Return the first point of a new batch, and keep the others."""
        models, n_objectives = observed.fit_models(cube), len(observed.reference)
        candidates = self._by_ehvi(cube, observed, models, running, candidates)[:_SHORTLIST]
        queries = cube.features(np.vstack([running, candidates]))
        normals = self.rng.normal(size=(len(models), len(queries), DRAWS))
        draws = np.stack([m.sample(queries, z) for m, z in zip(models, normals, strict=True)], 2)
        draws[(draws[..., n_objectives:] > 0).any(2)] = np.inf
        directions = self._directions(n_objectives)

        def value(costs: Array) -> Array:
            return scalarise(costs / observed.reference, np.ones(n_objectives), directions)

        values = value(np.maximum(draws[..., :n_objectives], observed.lower_bounds))
        known = value(observed.costs[observed.feasible][:, None])
        best = np.vstack([known, values[: len(running)]]).max(0, initial=0)
        values, left = values[len(running) :], list(range(len(candidates)))
        chosen: list[int] = []
        while left and len(chosen) < self.size:
            # A tie, as when nothing adds hypervolume, goes to the earliest on the shortlist.
            chosen.append(left.pop(int((values[left] - best).clip(0).mean(1).argmax())))
            best = np.maximum(best, values[chosen[-1]])
        self.batch.extend(cube.decode(candidates[index]) for index in chosen[1:])
        return np.asarray(candidates[chosen[0]])

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Space) -> Space:
        if self.batch:
            return self.batch.popleft()
        return super().sample_relative(study, trial, search_space)
