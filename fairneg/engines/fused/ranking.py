"""The fused engine's top-k lists and their counts, computed one block of users at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import GroupTops
from fairneg.engines.fused.counting import count_lists
from fairneg.engines.fused.simd import LANES, Floats, Ints, aligned_zeros
from fairneg.engines.fused.sparse_top_k import Csr, add_sums, top_of_sums, unpacked
from fairneg.engines.fused.threads import share_blocks, useful_threads
from fairneg.engines.fused.top_k import NO_ITEM, STRIPE, select_top
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import SizedScorer

# BLAS repacks the items for every block, and this many users amortise that cost.
_BLOCK_USERS = 256
_MAX_BLOCK_CELLS = 2**25
# A score and its selection take about as long as this many multiplications.
_SCORE_WORK = 64


def _block_size(n_items: int) -> int:
    return min(_BLOCK_USERS, max(_MAX_BLOCK_CELLS // _width(n_items), 1))


def _width(n_items: int) -> int:
    return -(-n_items // STRIPE) * STRIPE


def _sparse_scores_into(scorer: Any, out: Floats, users: NDArray[np.int64]) -> None:
    *history, weights, rank = scorer._sparse_factors()
    if rank:
        scorer._low_rank_into(out, users)
    add_sums(users, *history, Csr(*weights), not rank, out)


def block_scorer(scorer: SizedScorer) -> Callable[[Floats, NDArray[np.int64]], object]:
    """Return a function that writes some users' scores into its first argument."""
    if hasattr(scorer, "_block_scorer"):
        return scorer._block_scorer()
    if hasattr(scorer, "_sparse_factors"):
        return partial(_sparse_scores_into, scorer)
    return lambda out, users: np.copyto(out, scorer.scores(torch.tensor(users)).numpy())


class _TopSelector:
    """The buffers for selecting the top k of `n_items` columns. Write the scores into `scores`."""

    def __init__(self, block: int, n_items: int, k: int) -> None:
        self.n_items, self.scores = n_items, aligned_zeros(block, _width(n_items))
        self.scores[:, n_items:] = -np.inf
        size = max(_width(n_items), k) + 2 * LANES
        self.scratch = aligned_zeros(size), *np.empty((3, size), np.int32)

    def select(self, known_starts: Ints, known_items: NDArray[np.int32], lists: Ints) -> None:
        """Fill `lists` with the best items of as many rows, padded with NO_ITEM."""
        select_top(self.scores, known_starts, known_items, *self.scratch, lists)


class FusedRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    name = "fused"

    def __init__(
        self, users: NDArray[np.int64], known: Interactions, held_out: Interactions, threads: int
    ) -> None:
        self.users, self.known, self.held_out, self.threads = users, known, held_out, threads

    def _share_blocks(self, scorer: SizedScorer, work: Callable[[Iterator[int]], None]) -> None:
        """Call `work` on each thread, with one shared iterator over the blocks' first rows."""
        threads = 1  # Other scorers call torch, which has threads of its own.
        if hasattr(scorer, "_block_scorer"):
            threads = useful_threads(self.threads, len(self.users) * scorer.n_items * _SCORE_WORK)
        share_blocks(len(self.users), _block_size(scorer.n_items), threads, work)

    def _sparse_tops(self, scorer: Any, edges: Ints, k: int) -> GroupTops:
        """Return the top k of each range of items, for a scorer that is a sparse product."""
        *history, weights, rank = scorer._sparse_factors()
        places = np.concatenate([[0], np.minimum(np.diff(edges), k).cumsum()])
        keys, known = np.empty((len(self.users), places[-1]), np.int64), self.known
        n_items, block = scorer.n_items, _block_size(scorer.n_items)

        def work(firsts: Iterator[int]) -> None:
            scores = aligned_zeros(block if rank else 1, _width(n_items) + LANES)
            for first in firsts:
                users = self.users[first : first + block]
                if rank:
                    scorer._low_rank_into(scores[: len(users), :n_items], users)
                top_of_sums(
                    *(users, *history, Csr(*weights), known.starts[first:], known.items),
                    *(edges, places, scores, np.empty(2 * k, np.int64), keys[first:]),
                )

        threads = useful_threads(self.threads, len(self.users) * n_items * LANES)
        share_blocks(len(self.users), block, threads, work)
        return [unpacked(keys[:, low:high]) for low, high in pairwise(places)]

    def fill_lists(self, scorer: SizedScorer, lists: Ints) -> None:
        """Write each user's best unseen items into `lists`, and NO_ITEM if there are too few."""
        if hasattr(scorer, "_sparse_factors"):
            ((_, items),) = self._sparse_tops(scorer, np.array([0, scorer.n_items]), lists.shape[1])
            lists[:] = items
            return
        block, known, score_into = _block_size(scorer.n_items), self.known, block_scorer(scorer)

        def work(firsts: Iterator[int]) -> None:
            top = _TopSelector(block, scorer.n_items, lists.shape[1])
            for first in firsts:
                users = self.users[first : first + block]
                score_into(top.scores[: len(users), : top.n_items], users)
                top.select(known.starts[first:], known.items, lists[first : first + block])

        self._share_blocks(scorer, work)

    def count(self, scorer: SizedScorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""
        lists = out if len(out.items) else TopLists.empty(len(self.users), max(ks))
        self.fill_lists(scorer, lists.items)
        return count_lists(lists, self.held_out, scorer.n_items, ks)

    def top_by_group(
        self, scorer: SizedScorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""
        if hasattr(scorer, "_sparse_factors"):
            return iter([(0, self._sparse_tops(scorer, group_starts, k))])
        block, known, known_rows = _block_size(scorer.n_items), self.known, self.known.users
        nothing_known = np.zeros(block + 1, np.int64), known.items
        found, score_into = dict[int, GroupTops](), block_scorer(scorer)

        def work(firsts: Iterator[int]) -> None:
            groups = [
                (low, _TopSelector(block, high - low, min(k, high - low)))
                for low, high in pairwise(group_starts.tolist())
            ]
            all_scores = np.empty((block, scorer.n_items), np.float32)
            for first in firsts:
                users = self.users[first : first + block]
                scores = all_scores[: len(users)]
                pairs = slice(*known.starts[[first, first + len(users)]])
                score_into(scores, users)
                scores[known_rows[pairs] - first, known.items[pairs]] = -np.inf
                tops = found[first] = []
                for low, top in groups:
                    top.scores[: len(users), : top.n_items] = scores[:, low : low + top.n_items]
                    lists = np.empty((len(users), min(k, top.n_items)), np.int32)
                    top.select(*nothing_known, lists)
                    items = np.maximum(lists, 0, dtype=np.int64) + low
                    values = np.take_along_axis(scores, items, 1)
                    tops.append((np.where(lists == NO_ITEM, -np.inf, values), items))

        self._share_blocks(scorer, work)
        return ((first, found.pop(first)) for first in sorted(found))
