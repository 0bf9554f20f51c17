"""LightGCN's propagation, computed on the item side of the graph.

With R the normalised interaction matrix and G = R'R, the item layers are i0 = E_i, i1 = R'E_u and
i(l + 2) = G i(l), and the user layers are u0 = E_u and u(l + 1) = R i(l). So all the user layers
together cost one product with R, and only for the requested users. The operator is
symmetric, so it is also its own backward pass.

Threads split the rows of each result, so every sum has the same order on any number of them.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fairneg.backbones.lightgcn import normalised_interactions
from fairneg.data import Dataset
from fairneg.engines.fused.products import add_segments, gather_product, scatter_product
from fairneg.engines.fused.simd import Floats, Ints, aligned_zeros
from fairneg.engines.fused.threads import run_together, split_evenly, useful_threads

# A dense product does about three times the multiplications per second of the two sparse ones.
_DENSE_CELLS_PER_PAIR = 6
_MAX_DENSE_ITEMS = 8192
# The rows of a tile of users stay in a core's first-level cache.
_TILE_CELLS = 6144
_MIN_SEGMENT_LENGTH = 3


def _tiled(users: Ints, items: Ints, weights: Floats, width: int) -> tuple[NDArray, ...] | None:
    """Return the segments of R' for `add_segments`, or None if they would be too short to pay.

    A segment has an item's entries for one tile of users. Within a tile, the segments are sorted by
    length, so that the CPU predicts where each ends.
    """
    tiles = users // max(_TILE_CELLS // width, 1)
    keys, segments, lengths = np.unique(
        tiles.astype(np.int64) << 32 | items, return_inverse=True, return_counts=True
    )
    if len(users) < _MIN_SEGMENT_LENGTH * len(keys):
        return None
    order = np.lexsort((lengths, keys >> 32))
    entries = np.argsort(np.argsort(order)[segments], kind="stable")
    starts = np.concatenate([[0], lengths[order].cumsum()])
    return starts, keys[order].astype(np.int32), users[entries], weights[entries]


class Propagation:
    """Maps a (users + items, width) table to the mean of its layers."""

    def __init__(self, data: Dataset, layers: int, width: int, threads: int) -> None:
        matrix = normalised_interactions(data)
        self.starts, self.entries = data.train.starts, (data.train.items, matrix.data)
        self.n_users, self.layers = data.n_users, layers
        self.all_users = np.arange(data.n_users)
        small = data.n_items**2 <= min(_DENSE_CELLS_PER_PAIR * matrix.nnz, _MAX_DENSE_ITEMS**2)
        self.gram = (matrix.T @ matrix).toarray() if small and layers > 1 else None
        self.user_buffer = aligned_zeros(data.n_users if self.gram is None else 0, width)
        self.item_layers = aligned_zeros(layers, data.n_items, width)
        self.partial_sum = aligned_zeros(data.n_items, width)
        self.threads = useful_threads(threads, _DENSE_CELLS_PER_PAIR * matrix.nnz * width / 2)
        self.user_edges = split_evenly(self.starts, self.threads)
        self.item_spans = self._item_spans(data)
        self.tiled = None
        if small and self.threads == 1:
            self.tiled = _tiled(data.train.users, *self.entries, width)

    def _item_spans(self, data: Dataset) -> list[tuple[Ints, Ints]]:
        """Give each thread a range of items, and return where each user's entries in it lie."""
        train, degrees = data.train, np.bincount(data.train.items, minlength=data.n_items)
        edges = split_evenly(np.concatenate([[0], degrees.cumsum()]), self.threads)
        inner = [
            self.starts[:-1] + np.bincount(train.users[train.items < edge], minlength=data.n_users)
            for edge in edges[1:-1]
        ]
        return list(pairwise([self.starts[:-1], *inner, self.starts[1:]]))

    def _to_items(self, users: Floats, source_users: Ints, out: Floats) -> None:
        out.fill(0)
        if self.tiled is not None and source_users is self.all_users:
            return add_segments(*self.tiled, users, out)
        arguments = *self.entries, source_users, users, out
        run_together([partial(scatter_product, *span, *arguments) for span in self.item_spans])

    def _to_users(
        self, users: Ints, items: Floats, base: Floats, scale: float, out: Floats
    ) -> None:
        shares = [users[low:high] for low, high in pairwise(users.searchsorted(self.user_edges))]
        product = partial(gather_product, self.starts, *self.entries)
        run_together([partial(product, share, items, base, scale, out) for share in shares])

    def _two_steps(self, sources: list[Floats], outs: list[Floats]) -> None:
        """Multiply one or two item layers by G."""
        pairs = zip(sources, outs, strict=False)
        if self.gram is None:
            for items, out in pairs:
                self._to_users(self.all_users, items, items[:0], 1.0, self.user_buffer)
                self._to_items(self.user_buffer, self.all_users, out)
            return
        products = [partial(_dense_product, self.gram, items, out) for items, out in pairs]
        for tasks in [products] if self.threads > 1 else [[product] for product in products]:
            run_together(tasks)

    @np.errstate(all="ignore")  # The trainer reports divergence as a DivergedError.
    def apply(
        self, source: Floats, source_users: Ints | None, out: Floats, out_users: Ints | None
    ) -> None:
        """Propagate `source` into the item rows and the `out_users` rows of `out`.

        The user rows of `source` must be zero, except for those in `source_users`. Both lists
        ascend, and None stands for all users.
        """
        users, scale = source[: self.n_users], 1 / (self.layers + 1)
        layers = [source[self.n_users :], *self.item_layers]
        self._to_items(users, self.all_users if source_users is None else source_users, layers[1])
        for depth in range(2, self.layers + 1, 2):
            self._two_steps(layers[depth - 2 : depth], layers[depth : depth + 2])
        np.copyto(self.partial_sum, layers[0])
        for layer in layers[1:-1]:
            self.partial_sum += layer
        items = np.add(self.partial_sum, layers[-1], out=out[self.n_users :])
        items *= scale
        out_users = self.all_users if out_users is None else out_users
        self._to_users(out_users, self.partial_sum, users, scale, out)


@np.errstate(all="ignore")
def _dense_product(gram: Floats, items: Floats, out: Floats) -> None:
    np.matmul(gram, items, out=out)
