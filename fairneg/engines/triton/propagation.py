"""LightGCN's propagation: one kernel a layer, in which a single program sums each row."""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor

from fairneg.backbones.lightgcn import LightGCN
from fairneg.engines.triton import launching
from fairneg.engines.triton.rows import load_rows, own_positions, store_rows, sum_segments

_NEIGHBOURS_AT_ONCE = 16


@triton.jit(do_not_specialize=["n_rows"])
def add_neighbours(
    out: tensor,
    base: tensor,
    source: tensor,
    by_degree: tensor,
    starts: tensor,
    neighbours: tensor,
    factors: tensor,
    n_rows: tensor,
    dim: tensor,
    scale: tensor,
    ROWS: constexpr,
    DEPTH: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Set `out` to scale * (base + A @ source), for the normalised adjacency matrix A."""
    positions = own_positions(ROWS)
    mask = positions < n_rows
    rows = tl.load(by_degree + positions, mask, other=0)
    first, last = tl.load(starts + rows, mask, other=0), tl.load(starts + rows + 1, mask, other=0)
    sums = sum_segments(source, neighbours, factors, first, last, dim, ROWS, DEPTH, COLUMNS)
    sums += load_rows(base, rows, mask, dim, COLUMNS)
    store_rows(out, rows, scale * sums, mask, dim, COLUMNS)


class Propagation:
    """Maps a (users + items, dim) table to the mean of its layers. It is its own backward pass."""

    def __init__(self, model: LightGCN) -> None:
        starts = torch.cat([model.starts, model.starts.new_full((1,), len(model.neighbours))])
        # The longest rows start first, and rows of like length share a program.
        by_degree = starts.diff().argsort(descending=True, stable=True)
        self.graph = by_degree, starts, model.neighbours, model.weights
        self.layers, self.spare = model.layers, torch.empty_like(model.table.detach())

    def apply(self, table: Tensor, out: Tensor) -> None:
        """Set `out` to (x + A (x + A (x + ...))) / (layers + 1), for x = `table`."""
        source, (n_rows, dim) = table, table.shape
        for remaining in reversed(range(self.layers)):
            target = self.spare if remaining % 2 else out
            scale = 1.0 if remaining else 1 / (self.layers + 1)
            launching.launch(
                add_neighbours,
                n_rows,
                *(target, table, source, *self.graph, n_rows, dim, scale),
                **launching.deep_tile(dim, _NEIGHBOURS_AT_ONCE),
            )
            source = target
