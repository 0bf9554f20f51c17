"""Find a weight for each user group and item group, so that recall is alike in all those cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairneg.metrics import disparity
from fairneg.reranking.candidates import Candidates
from fairneg.reranking.lists import Rows
from fairneg.reranking.solver import Solution, WeightSolver
from fairneg.reranking.weights import Doubles, Scale

_ROUNDS = 3


class CellSolver(WeightSolver):
    """Solves for each user group's own users, and for all users on behalf of those without a group.

    Weights move hits between a user's item groups, and cannot give one user group more of them. So
    the spread between the user groups stays, and that within them gets the rest of the bound.
    """

    def __init__(
        self,
        candidates: Candidates,
        rows: Rows,
        scales: Sequence[Scale],
        k: int,
        user_groups: Rows,
    ) -> None:
        """`user_groups` has each row's group, or -1 if it has none that is measured."""
        super().__init__(candidates, rows, scales, "recall", k)
        self.solvers = {
            int(group): WeightSolver(
                candidates, rows[user_groups == group], [self.calibration.scale], "recall", k
            )
            for group in np.unique(user_groups[user_groups >= 0])
        }
        self.n_others = np.count_nonzero(user_groups < 0)
        self.too_small = np.any([each.too_small for each in (self, *self.solvers.values())], axis=0)

    def _cells(self, solutions: dict[int, Solution]) -> list[list[Doubles]]:
        """Return, by attribute and user group, the recalls of the cells that are measured."""
        return [
            [s.rates[part[self.solvers[g].has_size[part]]] for g, s in solutions.items()]
            for part in self.parts
        ]

    def _combined(self, general: Solution, own: dict[int, Solution], bound: float) -> Solution:
        n_groups = len(self.candidates.data.user_group_names)
        weights = tuple(own.get(group, general).weights for group in range(n_groups))
        worst = max(float(disparity(np.concatenate(cells))) for cells in self._cells(own))
        ndcg = sum(s.ndcg * len(self.solvers[g].rows) for g, s in own.items())
        return replace(
            general,
            weights=replace(general.weights, by_user_group=weights),
            ndcg=(ndcg + general.ndcg * self.n_others) / len(self.rows),
            disparity=worst,
            reached=worst <= bound + max(each.slack for each in own.values()),
            binds=np.any([each.binds for each in own.values()], axis=0),
        )

    def solve(self, bound: float) -> Solution:
        within = bound
        for remaining in reversed(range(_ROUNDS)):
            own = {group: solver.solve(within) for group, solver in self.solvers.items()}
            means = (
                np.concatenate([np.full_like(c, c.mean()) for c in cells if len(c)])
                for cells in self._cells(own)
            )
            rest = max(bound**2 - max(float(disparity(each)) for each in means) ** 2, 0) ** 0.5
            if not remaining or abs(rest - within) < 1e-3:
                break
            within = rest
        return self._combined(super().solve(within), own, bound)

    def without_weights(self, bound: float) -> Solution:
        own = {group: solver.without_weights(bound) for group, solver in self.solvers.items()}
        return self._combined(super().without_weights(bound), own, bound)
