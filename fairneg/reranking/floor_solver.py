"""Find the least offsets under which every group gets its floor of exposure.

The offsets are the multipliers of a linear program, found by dual ascent with a step size per group
that shrinks when its direction flips (Rprop; Riedmiller and Braun 1993). The ascent ranks only
candidates: each user's best items, and each item's best users. Their number does not depend on
that of the groups. Lists from the whole catalogue then check the result, and join the candidates if
they differ (column generation). No held-out interaction is read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Dataset, Interactions
from fairneg.engines.fused.weighted_top_k import ScoredItems, find_best_users
from fairneg.metrics import discounts
from fairneg.reranking.lists import (
    BLOCK_CELLS,
    Rows,
    Scores,
    exclude,
    score_blocks,
    scored_items,
    weighted_lists,
)
from fairneg.reranking.weights import Doubles, GroupWeights
from fairneg.scorers import Scorer
from fairneg.scorers.reweighting import mean_scores, user_scales

# An offset is raised by up to this share, by user and item. Many rare items score alike for
# everyone, and would otherwise enter all lists at once.
NOISE = 0.15
# A group aims this many roots of its floor above it, so that it holds on most samples of the users.
MARGIN = 0.25
# Floors also hold if each user counts by their chance of coming back, which is taken to be
# (1 - exp(-n / this))^2 for n known items.
_SHORT_HISTORY = 3
_MAX_USERS = 250_000
# A user is among the best users of about this many lists' worth of items.
_LISTS_OF_CANDIDATES = 4
_MAX_ROUNDS, _EXACT_STEPS, _MAX_STEPS = 5, 60, 400
# The share of all exposure that may be given beyond the aims, or differ from the candidates' lists.
_EXCESS = 0.003
_FIRST_STEP, _MAX_STEP, _GROWTH, _FIRST_LIMIT = 0.05, 0.25, 1.2, 1.5
# Lists change in jumps, so exposure is matched to this share, or to about one place in a list.
_RESOLUTION, _ONE_PLACE = 0.003, 0.3


class _Pairs(NamedTuple):
    """Candidates, in any order: a row of the solver's users, an item, and its score."""

    rows: Rows
    items: NDArray[np.integer]
    scores: Scores

    @classmethod
    def of_lists(cls, rows: Rows, lists: NDArray[np.int32], scores: Scores) -> "_Pairs":
        at, ranks = (lists >= 0).nonzero()
        return cls(rows[at], lists[at, ranks], scores[at, lists[at, ranks]])

    @classmethod
    def joined(cls, parts: Sequence["_Pairs"]) -> "_Pairs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def by_row(self, n_rows: int) -> ScoredItems:
        """Return the distinct pairs, each row's in the order of their first appearance."""
        first = np.sort(np.unique(self.rows << 32 | self.items, return_index=True)[1])
        first = first[np.argsort(self.rows[first], kind="stable")]
        starts = np.searchsorted(self.rows[first], np.arange(n_rows + 1))
        items = self.items[first].astype(np.int32)
        return ScoredItems(starts[:-1], starts[1:], items, self.scores[first])


@dataclass
class FloorSolution:
    """The offsets for one floor, and what they give over the solver's users.

    Attributes:
        multipliers: (groups,) above 0 for the floors that bind.
        exposure: (2, groups) each group's exposure, over all users and over the returning ones.
        lowest: The least share of exposure over target share, over all users.
    """

    floor: float
    weights: GroupWeights
    multipliers: Doubles
    exposure: Doubles
    lowest: float = 0.0

    @property
    def reached(self) -> bool:
        return self.lowest >= self.floor * (1 - 3 * _RESOLUTION)


class FloorSolver:
    """Fits offsets to the lists of all users, without their `known` items."""

    def __init__(
        self, scorer: Scorer, data: Dataset, known: Interactions, device: torch.device, k: int
    ) -> None:
        self.scorer, self.data, self.known, self.device, self.k = scorer, data, known, device, k
        self.membership, self.user_scales = data.membership, np.ones(data.n_users)
        self.none = GroupWeights("logit", np.zeros(data.n_groups))
        order = np.random.RandomState(0).permutation(data.n_users)
        self.users, self.rows = order[:_MAX_USERS], np.arange(min(data.n_users, _MAX_USERS))
        returning = (1 - np.exp(-(known.counts[self.users] + 0.1) / _SHORT_HISTORY)) ** 2
        counted = np.ones(len(returning)), returning / returning.mean()
        self.gains = [np.outer(each, discounts(k)).ravel() for each in counted]
        self._collect(order)

    def _blocks(self, users: Rows) -> Iterator[tuple[Rows, Scores]]:
        size = max(min(BLOCK_CELLS // self.data.n_items, 4096), 64)
        return score_blocks(self.scorer, self.data, self.device, users, size)

    def _lists(
        self, candidates: ScoredItems, users: Rows, weights: GroupWeights, k: int
    ) -> NDArray:
        return weighted_lists(candidates, np.arange(len(users)), users, weights, self.data, k)

    def _collect(self, everyone: Rows) -> None:
        """Score all users once, for their scales, and for the candidates of the first of them."""
        n_items, best_items, best_users = self.data.n_items, [], []
        lengths = self.known.counts
        stripe = max(n_items // (_LISTS_OF_CANDIDATES * self.k), 1)
        margins, winners = np.full(n_items, -np.inf), _Pairs(*(np.zeros(n_items, t) for t in "qif"))
        for rows, scores in self._blocks(everyone):
            users, means = everyone[rows], mean_scores(scores)
            exclude(scores, self.known, users)
            lists = self._lists(scored_items(scores), users, self.none, 2 * self.k)
            listed = np.where(lists >= 0, np.take_along_axis(scores, lists, 1), np.inf)
            thresholds = np.nan_to_num(listed[:, : self.k].min(1), posinf=0).astype(np.float64)
            scales = user_scales(thresholds, listed[:, 0], means, lengths[users])
            self.user_scales[users] = scales
            rows = rows[rows < len(self.rows)]
            best_items.append(_Pairs.of_lists(rows, lists[: len(rows)], scores))
            # Each item gets its best user among every `stripe` users, which may span blocks.
            for part in np.split(rows, np.flatnonzero(rows % stripe == 0)):
                if not len(part):
                    continue
                at, found = slice(part[0] - rows[0], part[-1] - rows[0] + 1), np.full(n_items, -1)
                find_best_users(
                    scores[at], users[at], thresholds[at], scales[at], NOISE, margins, found
                )
                items = np.flatnonzero(found >= 0)
                winners.rows[items], winners.scores[items] = (
                    part[found[items]],
                    scores[at][found[items], items],
                )
                if (part[-1] + 1) % stripe == 0 or part[-1] == self.rows[-1]:
                    items = np.flatnonzero(margins > -np.inf)
                    best_users.append(_Pairs(winners.rows[items], items, winners.scores[items]))
                    margins[:] = -np.inf
        self.best_items, self.best_users = _Pairs.joined(best_items), _Pairs.joined(best_users)
        own = self.best_items.by_row(len(self.rows))
        self.unweighted = self._exposure(self._lists(own, self.users, self.none, self.k))

    def _exposure(self, lists: NDArray[np.int32]) -> Doubles:
        items, size = lists.ravel() + 1, self.data.n_items + 1
        per_item = (np.bincount(items, gains, size)[1:] for gains in self.gains)
        return np.array(list(map(self.membership.sum_items, per_item)))

    def _aims(self, floor: float, exposure: Doubles, margin: float = 1) -> Doubles:
        """Return each group's floor with its margin. Margins take at most half of what is free."""
        aims = floor * self.data.target_shares
        for span in self.membership.attributes.values():
            aims[span] *= (total := exposure[0, span].sum())
            margins, free = margin * MARGIN * np.sqrt(aims[span]), max(total - aims[span].sum(), 0)
            aims[span] += margins * min(1, free / max(2 * margins.sum(), 1e-12))
        return aims

    def _weights(self, floor: float, multipliers: Doubles) -> GroupWeights:
        """An item in several groups also raises the total that each floor is a share of."""
        shifts = multipliers.copy()
        for span in self.membership.attributes.values() if self.membership.overlaps else ():
            shifts[span] -= floor * multipliers[span] @ self.data.target_shares[span]
        return replace(self.none, shifts=shifts, user_scales=self.user_scales, noise=NOISE)

    def _ascend(self, solution: FloorSolution, candidates: ScoredItems, limit: float) -> None:
        """A group that lacks candidates stops at `limit`, so as not to drive up the others."""
        floor, multipliers = solution.floor, solution.multipliers
        steps, before = np.full(len(multipliers), _FIRST_STEP), np.zeros(len(multipliers))
        guesses = np.full((len(self.rows), self.k), -1, np.int32)
        for number in range(_MAX_STEPS):
            solution.multipliers, solution.weights = multipliers, self._weights(floor, multipliers)
            lists = weighted_lists(
                candidates, self.rows, self.users, solution.weights, self.data, self.k, guesses
            )
            solution.exposure = self._exposure(lists)
            aims, floors = (self._aims(floor, solution.exposure, margin) for margin in (1, 0))
            exposure = solution.exposure.min(0)
            # The slack widens, so that a group whose exposure jumps over its aim comes to rest.
            slack = np.maximum(_RESOLUTION * aims, _ONE_PLACE) * max(number / _EXACT_STEPS, 1) ** 2
            is_short = (exposure < aims * (1 - _RESOLUTION)) & (multipliers < limit)
            directions = 1.0 * is_short - ((exposure > aims + slack) & (multipliers > 0))
            is_near = exposure >= (aims + floors) / 2 * (1 - _RESOLUTION)
            excess = (exposure - aims)[directions < 0].sum() / exposure.sum()
            if not directions.any() or (is_near.all() and excess < _EXCESS):
                return
            factors = np.array([0.5, 1, _GROWTH])[(directions * before).astype(int) + 1]
            steps, before = (
                np.minimum(steps * factors, _MAX_STEP),
                np.where(directions, directions, before),
            )
            multipliers = np.maximum(multipliers + directions * steps, 0)

    def _from_catalogue(self, solutions: Sequence[FloorSolution]) -> list[tuple[Doubles, _Pairs]]:
        """Return the true exposure under each solution's weights, and its lists as candidates."""
        lists = np.empty((len(solutions), len(self.users), 2 * self.k), np.int32)
        pairs: list[list[_Pairs]] = [[] for _ in solutions]
        for rows, scores in self._blocks(self.users):
            exclude(scores, self.known, users := self.users[rows])
            for solution, own, parts in zip(solutions, lists, pairs, strict=True):
                own[rows] = self._lists(scored_items(scores), users, solution.weights, own.shape[1])
                parts.append(_Pairs.of_lists(rows, own[rows], scores))
        exposures = (self._exposure(own[:, : self.k]) for own in lists)
        return list(zip(exposures, map(_Pairs.joined, pairs), strict=True))

    def _lowest(self, exposure: Doubles) -> float:
        targets = self.data.target_shares
        return float(
            (self.membership.shares(exposure[0])[targets > 0] / targets[targets > 0]).min()
        )

    def solve(self, floors: Sequence[float]) -> list[FloorSolution]:
        """Return the solution of each floor. None depends on the other floors."""
        lowest, zeros = self._lowest(self.unweighted), np.zeros(self.data.n_groups)
        solutions = [FloorSolution(f, self.none, zeros, self.unweighted, lowest) for f in floors]
        unsettled = []
        for solution in solutions:
            aims = self._aims(solution.floor, self.unweighted)
            if (self.unweighted < aims).any():
                at_risk = self.membership.sum_groups(self.unweighted.min(0) < 1.5 * aims) > 0
                wanted = at_risk[self.membership.of_item[self.best_users.items]]
                extra = _Pairs(*(column[wanted] for column in self.best_users))
                unsettled.append((solution, [self.best_items, extra]))
        for limit in _FIRST_LIMIT * 2.0 ** np.arange(_MAX_ROUNDS):
            if not unsettled:
                break
            for solution, parts in unsettled:
                self._ascend(solution, _Pairs.joined(parts).by_row(len(self.rows)), limit)
            checks = self._from_catalogue([solution for solution, _ in unsettled])
            checked, unsettled = zip(unsettled, checks, strict=True), []
            for (solution, parts), (exposure, pairs) in checked:
                error = np.abs(exposure - solution.exposure).sum() / exposure.sum()
                solution.exposure, solution.lowest = exposure, self._lowest(exposure)
                holds = (
                    exposure >= self._aims(solution.floor, exposure, 0) * (1 - _RESOLUTION)
                ).all()
                if error > 5 * _EXCESS or not holds:
                    unsettled.append((solution, [pairs, *parts]))
        return solutions
