"""Each user's top k items of each group. No group weights can bring another item into a list."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import Ranker
from fairneg.engines.fused.counting import mark_hits
from fairneg.engines.fused.merge import add_merged_to_counts
from fairneg.metrics import RankingCounts, TopLists, discounts
from fairneg.reranking.weights import GroupWeights
from fairneg.scorers import SizedScorer

Rows = NDArray[np.int64]


def column_starts(group_starts: NDArray[np.int64], k: int) -> NDArray[np.int64]:
    """Return the first column of each group, then the width. Each group has one spare column."""
    return np.concatenate([[0], np.cumsum(np.minimum(np.diff(group_starts), k) + 1)])


@dataclass(frozen=True, eq=False)
class Candidates:
    """A row per user, with a run of columns per group, best first.

    Attributes:
        scores: (users, width) the model's scores; minus infinity after a group's last candidate.
        items: (users, width) the item numbers.
        is_hit: (users, width) 1 where the user has the item held out.
        held_out: The users' held-out items, row by row.
        n_held_out: (users,) how many those are.
        columns: (groups + 1,) from `column_starts`.
        group_starts: (groups + 1,) the first item number of each group, then the number of items.
    """

    scores: NDArray[np.float32]
    items: NDArray[np.int32]
    is_hit: NDArray[np.uint8]
    held_out: Interactions
    n_held_out: NDArray[np.int64]
    columns: NDArray[np.int64]
    group_starts: NDArray[np.int64]

    @classmethod
    def collect(
        cls,
        ranker: Ranker,
        scorer: SizedScorer,
        held_out: Interactions,
        group_starts: NDArray[np.int64],
        k: int,
    ) -> "Candidates":
        """Score the catalogue once for the ranker's users, whose rows `held_out` shares."""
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
        return cls(scores, items, is_hit, held_out, held_out.counts, columns, group_starts)

    def count(
        self, rows: Rows, weights: GroupWeights, ks: Sequence[int], out: TopLists
    ) -> RankingCounts:
        """Count hits and exposure in the re-ranked top k of the users in `rows`, and fill `out`."""
        ascending, gains = np.array(sorted(ks), np.int64), discounts(max(ks))
        sums, n_groups = RankingCounts.empty(len(ks), self.group_starts[-1]), len(weights.shifts)
        add_merged_to_counts(
            *(self.scores, self.items, self.is_hit, self.n_held_out, rows, self.columns),
            *(weights.multipliers, weights.offsets, ascending, gains, gains.cumsum()),
            *(np.empty(n_groups, np.int64), np.empty(n_groups), *out),
            *vars(sums).values(),
        )
        return sums.accumulated(ks)

    def sum_by_group(self, per_item: NDArray) -> NDArray:
        """Add up a value per item to one per group."""
        return np.diff(np.concatenate([[0], per_item.cumsum()])[self.group_starts])

    def relevant(self, rows: Rows) -> NDArray[np.int64]:
        """Return (groups,) the number of held-out interactions of the users in `rows`."""
        is_chosen = np.zeros(len(self.scores), bool)
        is_chosen[rows] = True
        items = self.held_out.items[np.repeat(is_chosen, self.n_held_out)]
        return self.sum_by_group(np.bincount(items, minlength=self.group_starts[-1]))
