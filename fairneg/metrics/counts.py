"""What an engine counts as it ranks the catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


@dataclass
class RankingCounts:
    """Sums over the evaluated users, with one row per k.

    Attributes:
        recall: (ks,) sum of each user's recall.
        ndcg: (ks,) sum of each user's NDCG.
        hits: (ks, items) how often each item was recommended to a user who has it held out.
        exposure: (ks, items) how often each item was recommended.
        discounted_exposure: (ks, items) the same, with each rank weighted by its DCG discount.
    """

    recall: NDArray[np.float64]
    ndcg: NDArray[np.float64]
    hits: NDArray[np.int64]
    exposure: NDArray[np.int64]
    discounted_exposure: NDArray[np.float64]

    @classmethod
    def empty(cls, n_ks: int, n_items: int) -> Self:
        """Return counts that are all zero."""
        counts = np.zeros((n_ks, n_items), np.int64)
        return cls(np.zeros(n_ks), np.zeros(n_ks), counts, counts.copy(), np.zeros(counts.shape))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(ours + theirs for ours, theirs in pairs))

    def accumulated(self, ks: Sequence[int]) -> Self:
        """Return a kernel's counts with one row for each of `ks`, in their order.

        A kernel's rows follow the sorted ks, and count an item only at ranks after the previous k.
        """
        if len(ks) == 1:
            return self
        order = np.searchsorted(sorted(ks), ks)
        per_item = self.hits, self.exposure, self.discounted_exposure
        totals = (each.cumsum(0)[order] for each in per_item)
        return type(self)(self.recall[order], self.ndcg[order], *totals)


class TopLists(NamedTuple):
    """Where an engine writes each user's list as it counts it. Without rows, it writes nothing.

    Attributes:
        items: (users, k) the listed items, best first, and -1 where there are too few.
        is_hit: (users, k) 1 where the user has that item held out.
    """

    items: NDArray[np.int32]
    is_hit: NDArray[np.uint8]

    @classmethod
    def empty(cls, n_users: int = 0, k: int = 0) -> "TopLists":
        """Return lists that hold no item."""
        return cls(np.full((n_users, k), -1, np.int32), np.zeros((n_users, k), np.uint8))
