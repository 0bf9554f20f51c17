"""The fused engine's top-k lists and their counts, computed one block of users at a time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import GroupTops
from fairneg.engines.fused.counting import count_lists
from fairneg.engines.fused.simd import LANES, Floats, Ints, aligned_zeros
from fairneg.engines.fused.top_k import NO_ITEM, STRIPE, select_top
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import Embeddings, Scorer

# BLAS repacks the items for every block, and this many users amortise that cost.
_BLOCK_USERS = 256
_MAX_BLOCK_CELLS = 2**25


def _block_size(n_items: int) -> int:
    return min(_BLOCK_USERS, max(_MAX_BLOCK_CELLS // _width(n_items), 1))


def _width(n_items: int) -> int:
    return -(-n_items // STRIPE) * STRIPE


def _score_into(out: Floats, scorer: Scorer, users: NDArray[np.int64]) -> None:
    if isinstance(scorer, Embeddings):  # NumPy's product can write into a slice without a copy.
        user_vectors, item_vectors = (table.detach().float().numpy() for table in scorer)
        np.matmul(user_vectors[users], item_vectors.T, out=out)
    else:
        out[:] = scorer.scores(torch.tensor(users)).numpy()


class _TopSelector:
    """The buffers for selecting the top k of `n_items` columns. Write the scores into `scores`."""

    def __init__(self, block: int, n_items: int, k: int) -> None:
        width, self.n_items = _width(n_items), n_items
        self.scores, self.lists = aligned_zeros(block, width), np.empty((block, k + 1), np.int64)
        self.scratch = aligned_zeros(width + 2 * LANES), np.empty(width + 1, np.int64)

    def select(self, n_rows: int, known_starts: Ints, known_items: NDArray[np.int32]) -> Ints:
        lists = self.lists[:n_rows]
        select_top(self.scores, self.n_items, known_starts, known_items, *self.scratch, lists)
        return lists


def top_lists(
    scorer: Scorer, users: NDArray[np.int64], known: Interactions, k: int
) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield (first row, top-k lists, all scores) for each block of users.

    Row r of `known` belongs to `users[r]`. A list fills the first k columns, and is padded with
    NO_ITEM if the user has too few unseen items. The next block overwrites both arrays.
    """
    block = _block_size(scorer.n_items)
    top = _TopSelector(block, scorer.n_items, k)
    for first in range(0, len(users), block):
        block_users = users[first : first + block]
        _score_into(top.scores[: len(block_users), : scorer.n_items], scorer, block_users)
        yield first, top.select(len(block_users), known.starts[first:], known.items), top.scores


class FusedRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    def __init__(
        self, users: NDArray[np.int64], known: Interactions, held_out: Interactions
    ) -> None:
        self.users, self.known, self.held_out = users, known, held_out

    def count(self, scorer: Scorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""
        lists = out if len(out.items) else TopLists.empty(len(self.users), max(ks))
        for first, block, _ in top_lists(scorer, self.users, self.known, max(ks)):
            lists.items[first : first + len(block)] = block[:, :-1]
        return count_lists(lists, self.held_out, scorer.n_items, ks)

    def top_by_group(
        self, scorer: Scorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""
        block, known, known_rows = _block_size(scorer.n_items), self.known, self.known.users
        groups = [
            (low, _TopSelector(block, high - low, min(k, high - low)))
            for low, high in pairwise(group_starts.tolist())
        ]
        all_scores = np.empty((block, scorer.n_items), np.float32)
        nothing_known = np.zeros(block + 1, np.int64), known.items
        for first in range(0, len(self.users), block):
            users = self.users[first : first + block]
            scores, pairs = (
                all_scores[: len(users)],
                slice(*known.starts[[first, first + len(users)]]),
            )
            _score_into(scores, scorer, users)
            scores[known_rows[pairs] - first, known.items[pairs]] = -np.inf
            tops = []
            for low, top in groups:
                top.scores[: len(users), : top.n_items] = scores[:, low : low + top.n_items]
                lists = top.select(len(users), *nothing_known)[:, :-1]
                items = np.maximum(lists, 0) + low
                values = np.take_along_axis(scores, items, 1)
                tops.append((np.where(lists == NO_ITEM, -np.inf, values), items))
            yield first, tops
