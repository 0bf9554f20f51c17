"""LightGCN's propagation, computed on the item side of the graph.

With R the normalised interaction matrix and G = R'R, the item layers are i0 = E_i, i1 = R'E_u and
i(l + 2) = G i(l), and the user layers are u0 = E_u and u(l + 1) = R i(l). So all the user layers
together cost one product with R, and only for the requested users. The operator is
symmetric, so it is also its own backward pass.
"""

import numpy as np

from fairneg.backbones.lightgcn import normalised_interactions
from fairneg.data import Dataset
from fairneg.engines.fused.products import gather_product, scatter_product
from fairneg.engines.fused.simd import Floats, Ints, aligned_zeros

# A dense product does about three times the multiplications per second of the two sparse ones.
_DENSE_CELLS_PER_PAIR = 6
_MAX_DENSE_ITEMS = 8192


class Propagation:
    """Maps a (users + items, width) table to the mean of its layers."""

    def __init__(self, data: Dataset, layers: int, width: int) -> None:
        matrix = normalised_interactions(data)
        self.matrix = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        self.n_users, self.layers = data.n_users, layers
        self.all_users = np.arange(data.n_users)
        small = data.n_items**2 <= min(_DENSE_CELLS_PER_PAIR * matrix.nnz, _MAX_DENSE_ITEMS**2)
        self.gram = (matrix.T @ matrix).toarray() if small and layers > 1 else None
        self.user_buffer = aligned_zeros(data.n_users if self.gram is None else 0, width)
        self.item_layers = aligned_zeros(layers, data.n_items, width)
        self.partial_sum = aligned_zeros(data.n_items, width)

    def _to_items(self, users: Floats, source_users: Ints, out: Floats) -> None:
        out.fill(0)
        scatter_product(*self.matrix, source_users, users, out)

    def _two_steps(self, items: Floats, out: Floats) -> None:
        if self.gram is not None:
            np.matmul(self.gram, items, out=out)
        else:
            gather_product(*self.matrix, self.all_users, items, items[:0], 1.0, self.user_buffer)
            self._to_items(self.user_buffer, self.all_users, out)

    @np.errstate(all="ignore")  # The trainer reports divergence as a DivergedError.
    def apply(self, source: Floats, source_users: Ints, out: Floats, out_users: Ints) -> None:
        """Propagate `source` into the item rows and the `out_users` rows of `out`.

        The user rows of `source` must be zero, except for those in `source_users`.
        """
        users, scale = source[: self.n_users], 1 / (self.layers + 1)
        layers = [source[self.n_users :], *self.item_layers]
        self._to_items(users, source_users, layers[1])
        np.copyto(self.partial_sum, layers[0])
        for depth in range(2, self.layers + 1):
            self._two_steps(layers[depth - 2], layers[depth])
            self.partial_sum += layers[depth - 1]
        items = np.add(self.partial_sum, layers[-1], out=out[self.n_users :])
        items *= scale
        gather_product(*self.matrix, out_users, self.partial_sum, users, scale, out)
