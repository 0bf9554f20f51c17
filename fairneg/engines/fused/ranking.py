"""Top-k lists and their tally from the compiled kernels, a block of users at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.base import Embeddings
from fairneg.engines.fused.simd import LANES, Floats, Ints, aligned_zeros
from fairneg.engines.fused.top_k import STRIPE, add_to_tally, select_top
from fairneg.metrics import Tally, discounts

# BLAS repacks the items for every block, which this many users make up for.
_BLOCK_USERS = 256
_MOST_BLOCK_CELLS = 2**25


def top_lists(
    vectors: Embeddings, users: NDArray[np.int64], known: Interactions, k: int
) -> Iterator[tuple[int, Ints, Floats]]:
    """For each block: its first row, its lists and all its scores. Row r of `known` is `users[r]`.

    A list is in the first k columns, and ends with NO_ITEM if the user has too few unseen items.
    Both arrays are overwritten by the next block.
    """
    user_vectors, item_vectors = (table.detach().float().numpy() for table in vectors)
    n_items = len(item_vectors)
    width = -(-n_items // STRIPE) * STRIPE
    block = min(_BLOCK_USERS, max(_MOST_BLOCK_CELLS // width, 1))
    scores, lists = aligned_zeros(block, width), np.empty((block, k + 1), np.int64)
    values, items = aligned_zeros(width + 2 * LANES), np.empty(width + 1, np.int64)
    for first in range(0, len(users), block):
        some = users[first : first + block]
        np.matmul(user_vectors[some], item_vectors.T, out=scores[: len(some), :n_items])
        select_top(
            scores, n_items, known.starts[first:], known.items, values, items, lists[: len(some)]
        )
        yield first, lists[: len(some)], scores


class FusedRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    def __init__(
        self, users: NDArray[np.int64], known: Interactions, held_out: Interactions
    ) -> None:
        self.users, self.known, self.held_out = users, known, held_out

    def tally(self, vectors: Embeddings, ks: Sequence[int]) -> Tally:
        """Count hits and exposure in every user's top k, for each k."""
        ascending, order = np.unique(np.array(ks, np.int64), return_inverse=True)
        gains, n_items = discounts(max(ks)), len(vectors.items)
        sums = Tally.empty(len(ascending), n_items)
        fixed = self.held_out.items, ascending, gains, gains.cumsum(), np.zeros(n_items, np.uint8)
        for first, lists, _ in top_lists(vectors, self.users, self.known, max(ks)):
            starts = self.held_out.starts[first:]
            add_to_tally(lists, starts, *fixed, sums.recall, sums.ndcg, sums.hits, sums.shown)
        hits, shown = sums.hits.cumsum(0), sums.shown.cumsum(0)
        return Tally(sums.recall[order], sums.ndcg[order], hits[order], shown[order])
