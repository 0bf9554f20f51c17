"""The fused engine's top-k lists and their counts, computed one block of users at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import Embeddings
from fairneg.engines.fused.simd import LANES, Floats, Ints, aligned_zeros
from fairneg.engines.fused.top_k import STRIPE, add_to_counts, select_top
from fairneg.metrics import RankingCounts, discounts

# BLAS repacks the items for every block, and this many users amortise that cost.
_BLOCK_USERS = 256
_MAX_BLOCK_CELLS = 2**25


def top_lists(
    vectors: Embeddings, users: NDArray[np.int64], known: Interactions, k: int
) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield (first row, top-k lists, all scores) for each block of users.

    Row r of `known` belongs to `users[r]`. A list fills the first k columns, and is padded with
    NO_ITEM if the user has too few unseen items. The next block overwrites both arrays.
    """
    user_vectors, item_vectors = (table.detach().float().numpy() for table in vectors)
    n_items = len(item_vectors)
    width = -(-n_items // STRIPE) * STRIPE
    block = min(_BLOCK_USERS, max(_MAX_BLOCK_CELLS // width, 1))
    scores, lists = aligned_zeros(block, width), np.empty((block, k + 1), np.int64)
    values, items = aligned_zeros(width + 2 * LANES), np.empty(width + 1, np.int64)
    for first in range(0, len(users), block):
        block_users = users[first : first + block]
        np.matmul(
            user_vectors[block_users], item_vectors.T, out=scores[: len(block_users), :n_items]
        )
        select_top(
            scores,
            n_items,
            known.starts[first:],
            known.items,
            values,
            items,
            lists[: len(block_users)],
        )
        yield first, lists[: len(block_users)], scores


class FusedRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    def __init__(
        self, users: NDArray[np.int64], known: Interactions, held_out: Interactions
    ) -> None:
        self.users, self.known, self.held_out = users, known, held_out

    def count(self, vectors: Embeddings, ks: Sequence[int]) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k."""
        ascending, order = np.unique(np.array(ks, np.int64), return_inverse=True)
        gains, n_items = discounts(max(ks)), len(vectors.items)
        sums = RankingCounts.empty(len(ascending), n_items)
        fixed = self.held_out.items, ascending, gains, gains.cumsum(), np.zeros(n_items, np.uint8)
        for first, lists, _ in top_lists(vectors, self.users, self.known, max(ks)):
            starts = self.held_out.starts[first:]
            add_to_counts(lists, starts, *fixed, sums.recall, sums.ndcg, sums.hits, sums.exposure)
        hits, exposure = sums.hits.cumsum(0), sums.exposure.cumsum(0)
        return RankingCounts(sums.recall[order], sums.ndcg[order], hits[order], exposure[order])
