"""Rank by listed scores, at a cost that follows their number and not the size of the catalogue."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import GroupTops
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import SizedScorer
from fairneg.scorers.listed_scores import ListedScores

Rows = NDArray[np.int64]

_BLOCK_ENTRIES = 2**20


def blocks_of(sizes: NDArray[np.int64]) -> list[Rows]:
    """Split the positions of `sizes` into runs whose entries are few enough to hold at once."""
    cuts = np.flatnonzero(np.diff(sizes.cumsum() // _BLOCK_ENTRIES)) + 1
    return np.split(np.arange(len(sizes)), cuts)


def contains(pairs: Interactions, block: Rows, rows: Rows, items: NDArray) -> NDArray[np.bool_]:
    """Return whether `pairs` has each item, in the row at that position of a run of rows."""
    starts = pairs.starts[block[0] : block[-1] + 2]
    keys = np.arange(len(block)).repeat(np.diff(starts)) << 32 | pairs.items[starts[0] : starts[-1]]
    wanted = rows << 32 | items
    return np.append(keys, -1)[np.searchsorted(keys, wanted)] == wanted


def places(keys: NDArray[np.int64]) -> Rows:
    """Return how many equal keys come before each one."""
    order, found = np.argsort(keys, kind="stable"), np.arange(len(keys))
    firsts = np.where(np.diff(keys[order], prepend=-1) != 0, found, 0)
    found[order] = found - np.maximum.accumulate(firsts)
    return found


class ListRanker:
    """Ranks for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    name = "lists"

    def __init__(self, users: Rows, known: Interactions, held_out: Interactions) -> None:
        self.users, self.known, self.held_out = users, known, held_out

    def unseen(
        self, scorer: SizedScorer, k: int | None = None
    ) -> Iterator[tuple[Rows, Rows, NDArray[np.int32], NDArray[np.float32]]]:
        """Yield blocks of rows with their `entries` that are not known: all, or at least k."""
        assert isinstance(scorer, ListedScores)
        lengths = np.diff(scorer.starts.cpu().numpy())[self.users]
        lengths = lengths if k is None else np.minimum(lengths, k + self.known.counts)
        for block in blocks_of(lengths):
            rows, items, scores = scorer.entries(self.users[block], lengths[block])
            kept = ~contains(self.known, block, rows, items)
            yield block, rows[kept], items[kept], scores[kept]

    def count(self, scorer: SizedScorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""
        from fairneg.engines.fused.counting import count_lists  # Lazy: numba is slow to import.

        lists = out if len(out.items) else TopLists.empty(len(self.users), max(ks))
        for block, rows, items, _ in self.unseen(scorer, max(ks)):
            kept = (ranks := places(rows)) < max(ks)
            lists.items[block[rows[kept]], ranks[kept]] = items[kept]
        return count_lists(lists, self.held_out, scorer.n_items, ks)

    def top_by_group(
        self, scorer: SizedScorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""
        columns = np.append(0, np.minimum(np.diff(group_starts), k).cumsum())
        for block, rows, items, scores in self.unseen(scorer):
            groups = np.searchsorted(group_starts, items, "right") - 1
            kept = (ranks := places(rows << 32 | groups)) < k
            cells, shape = (rows[kept], (columns[groups] + ranks)[kept]), (len(block), columns[-1])
            values, numbers = np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int64)
            values[cells], numbers[cells] = scores[kept], items[kept]
            parts = (np.hsplit(each, columns[1:-1]) for each in (values, numbers))
            yield int(block[0]), list(zip(*parts, strict=True))
