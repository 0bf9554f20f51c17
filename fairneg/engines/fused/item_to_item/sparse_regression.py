"""Regress each item on its nearest items, in time and memory that are linear in the items."""

from collections.abc import Iterator

import numpy as np

from fairneg.data import Interactions
from fairneg.engines.fused.item_to_item import neighbourhoods
from fairneg.engines.fused.simd import Floats
from fairneg.engines.fused.sparse_top_k import Csr
from fairneg.engines.fused.threads import share_blocks, useful_threads

_BLOCK_ITEMS = 128
# Items are near if their Gram entry is large, over the product of their degrees to this power.
_NEARNESS_POWER = 0.25


def _empty(n_rows: int, capacity: int) -> Csr:
    arrays = np.empty(capacity, np.int32), np.empty(capacity, np.float32)
    return Csr(np.zeros(n_rows + 1, np.int64), *arrays)


class SparseGram:
    """The k largest entries in each row of R'R, for R = Du^-user_power X Di^-1/4.

    Attributes:
        degrees: (items,) each item's number of users, and at least 1.
        scales: (items,) the factors Di^-1/4.
        diagonal: (items,) the diagonal of R'R.
        neighbours: (items, k) each row's entries, as keys.
        triangle: Those whose column is the more popular item. A rare item has few entries, so its
            row keeps more of them than a popular item's does.
    """

    def __init__(
        self, train: Interactions, n_items: int, user_power: float, k: int, threads: int
    ) -> None:
        users = Interactions.from_pairs(train.items, train.users, n_items)
        weights = (np.maximum(train.counts, 1) ** (-2.0 * user_power)).astype(np.float32)
        by_item = Csr(users.starts, users.items, weights[users.items])
        self.degrees = np.maximum(users.counts, 1)
        self.scales = (self.degrees**-_NEARNESS_POWER).astype(np.float32)
        sums = np.bincount(users.users, by_item.values, n_items)
        self.diagonal = (sums * self.scales**2).astype(np.float32)
        self.neighbours = np.empty((n_items, k), np.int64)

        def work(firsts: Iterator[int]) -> None:
            memory = np.zeros(n_items, np.float32), np.empty(n_items + 1, np.int32)
            keys = np.empty(4 * k, np.int64)
            for first in firsts:
                out = self.neighbours[first : first + _BLOCK_ITEMS]
                neighbourhoods.nearest_items(
                    first, by_item, train.starts, train.items, self.scales, *memory, keys, out
                )

        share_blocks(n_items, _BLOCK_ITEMS, useful_threads(threads, 1024 * len(train)), work)
        starts, rows = np.zeros(n_items + 1, np.int64), np.empty(2 * n_items * k + 1, np.int32)
        self.triangle = neighbourhoods.Triangle(starts, rows, rows.view(np.float32))
        order = self.degrees.argsort(kind="stable").argsort().astype(np.int32)
        spare = np.empty(k, np.float32)
        neighbourhoods.keep_later_columns(self.neighbours, order, spare, self.triangle)

    def regress(self, ridge: Floats, tolerance: float, threads: int) -> Floats:
        """Return (items, k) the weights of each item's neighbours, for a ridge per item."""
        (n_items, k), system = self.neighbours.shape, (self.triangle, self.diagonal, ridge)
        weights = np.zeros((n_items, k), np.float32)

        def work(firsts: Iterator[int]) -> None:
            memory = neighbourhoods.Regression(
                is_neighbour=np.zeros(n_items // 32 + 1, np.uint32),
                places=np.empty(n_items, np.int16),
                entries=np.empty(k * k // 2 + 1, np.uint64),
                system=_empty(k, k * k // 2 + 1),
                vectors=np.empty((5, k), np.float32),
            )
            for rows in (slice(first, first + _BLOCK_ITEMS) for first in firsts):
                keys = self.neighbours[rows]
                neighbourhoods.regress(keys, *system, tolerance, memory, weights[rows])

        share_blocks(n_items, _BLOCK_ITEMS, useful_threads(threads, 16 * n_items * k**2), work)
        return weights

    def by_neighbour(self, weights: Floats, threads: int) -> Csr:
        """Return the matrix with a row per neighbour, times its scale, and a column per item."""
        n_items, size = len(weights), neighbourhoods.BUCKET_ROWS
        counts = np.zeros(n_items, np.int64)
        neighbourhoods.count_by_neighbour(self.neighbours, weights, counts)
        matrix, rows = _empty(n_items, counts.sum()), np.empty(counts.sum(), np.uint8)
        counts.cumsum(out=matrix.starts[1:])
        ends = matrix.starts[::size].copy()
        neighbourhoods.deal_to_buckets(self.neighbours, weights, ends, rows, matrix)

        def work(firsts: Iterator[int]) -> None:
            for first in firsts:
                starts = matrix.starts[first : first + size + 1].copy()
                span = slice(starts[0], starts[-1])
                bucket = Csr(starts, matrix.columns[span].copy(), matrix.values[span].copy())
                neighbourhoods.sort_bucket(bucket, rows[span], self.scales[first:], matrix)

        share_blocks(n_items, size, useful_threads(threads, 64 * len(rows)), work)
        return matrix
