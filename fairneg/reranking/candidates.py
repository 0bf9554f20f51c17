"""The items that weights can bring into each user's list: their top k of each group.

Where groups overlap, an item stands under its rarest group and twice as many are kept. Those serve
to fit the weights, and metrics come from the whole catalogue.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Dataset, Interactions
from fairneg.engines.fused.counting import count_lists, mark_hits
from fairneg.engines.fused.merge import add_merged_to_counts
from fairneg.evaluation import Evaluator, select_users
from fairneg.metrics import RankingCounts, TopLists, discounts
from fairneg.reranking.lists import Rows, scored_items, weighted_lists
from fairneg.reranking.weights import GroupWeights
from fairneg.scorers import SizedScorer


def depth(split: Evaluator) -> int:
    """Return how many candidates a user has in each group."""
    return 2 * split.ks[0] if split.data.membership.overlaps else max(split.ks)


def column_starts(group_starts: NDArray[np.int64], k: int) -> NDArray[np.int64]:
    """Return the first column of each group, then the width. Each group has one spare column."""
    return np.concatenate([[0], np.cumsum(np.minimum(np.diff(group_starts), k) + 1)])


@dataclass(frozen=True, eq=False)
class ScoredUsers:
    """A row of scores per user, from which lists are selected and counted.

    Attributes:
        users: (users,) their indices.
        held_out: Their held-out items, row by row.
        scores: (users, width) the model's scores; minus infinity where there is no candidate.
        items: (users, width) the item numbers, or None if the rows hold the whole catalogue.
    """

    data: Dataset
    users: Rows
    held_out: Interactions
    scores: NDArray[np.float32]
    items: NDArray[np.int32] | None
    _guesses: dict[int, NDArray[np.int32]] = field(default_factory=dict, init=False, repr=False)

    def count(
        self, rows: Rows, weights: GroupWeights, ks: Sequence[int], out: TopLists
    ) -> RankingCounts:
        """Count hits and exposure in the re-ranked top k of the users in `rows`, and fill `out`."""
        candidates, users = scored_items(self.scores, self.items), self.users[rows]
        if (k := max(ks)) not in self._guesses:
            self._guesses[k] = np.full((len(self.users), k), -1, np.int32)
        lists = out if len(out.items) else TopLists.empty(len(rows), k)
        lists.items[:] = weighted_lists(
            candidates, rows, users, weights, self.data, k, self._guesses[k]
        )
        return count_lists(lists, select_users(self.held_out, rows), self.data.n_items, ks)


@dataclass(frozen=True, eq=False)
class Candidates(ScoredUsers):
    """Scores in a run of columns per group, best first.

    Attributes:
        is_hit: (users, width) 1 where the user has the item held out.
        n_held_out: (users,) how many items each user has held out.
        columns: (runs + 1,) from `column_starts`.
    """

    items: NDArray[np.int32]
    is_hit: NDArray[np.uint8]
    n_held_out: NDArray[np.int64]
    columns: NDArray[np.int64]

    @classmethod
    def collect(cls, split: Evaluator, scorer: SizedScorer, rows: Rows) -> "Candidates":
        """Score the catalogue once for some of a split's users."""
        group_starts, k = split.data.membership.rarest_group_starts, depth(split)
        ranker, held_out = split.ranker_for(rows, scorer), select_users(split.held_out, rows)
        columns = column_starts(group_starts, k)
        shape = len(held_out.counts), columns[-1]
        scores, items = np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int32)
        is_hit = np.zeros(shape, np.uint8)
        for first, tops in ranker.top_by_group(scorer, group_starts, k):
            last = first + len(tops[0][0])
            for start, (values, numbers) in zip(columns[:-1], tops, strict=True):
                block = np.s_[first:last, start : start + values.shape[1]]
                scores[block], items[block] = values, numbers
        mark_hits(
            items, held_out.starts, held_out.items, np.zeros(scorer.n_items, np.uint8), is_hit
        )
        is_hit[scores == -np.inf] = 0
        return cls(
            split.data, split.users[rows], held_out, scores, items, is_hit, held_out.counts, columns
        )

    def count(
        self, rows: Rows, weights: GroupWeights, ks: Sequence[int], out: TopLists
    ) -> RankingCounts:
        """As for any scores, but by merging the runs if each has a single weight."""
        if self.data.membership.overlaps or weights.by_user_group:
            return super().count(rows, weights, ks, out)
        ascending, gains = np.array(sorted(ks), np.int64), discounts(max(ks))
        sums, n_groups = RankingCounts.empty(len(ks), self.data.n_items), len(weights.shifts)
        add_merged_to_counts(
            *(self.scores, self.items, self.is_hit, self.n_held_out, rows, self.columns),
            *(weights.multipliers, weights.offsets, ascending, gains, gains.cumsum()),
            *(np.empty(n_groups, np.int64), np.empty(n_groups), *out),
            *vars(sums).values(),
        )
        return sums.accumulated(ks)

    def sum_by_group(self, per_item: NDArray) -> NDArray:
        """Add up a value per item to one per group."""
        membership = self.data.membership
        return membership.by_group(np.diff(np.append(0, per_item.cumsum())[membership.starts]))

    def relevant(self, rows: Rows) -> NDArray[np.int64]:
        """Return (groups,) the number of held-out interactions of the users in `rows`."""
        return self.data.group_counts(select_users(self.held_out, rows))
