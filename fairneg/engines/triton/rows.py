"""Device functions on tiles of table rows, which several kernels share."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def own_positions(ROWS: constexpr) -> tensor:
    """Return the positions that this program handles."""
    return tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)


@triton.jit
def load_rows(table: tensor, rows: tensor, mask: tensor, dim: tensor, COLUMNS: constexpr) -> tensor:
    """Return the (rows, COLUMNS) tile of a table, with zeros outside `mask` and beyond `dim`."""
    columns = tl.arange(0, COLUMNS)[None, :]
    cells = table + rows.to(tl.int64)[:, None] * dim + columns
    return tl.load(cells, mask[:, None] & (columns < dim), other=0.0)


@triton.jit
def store_rows(
    table: tensor, rows: tensor, values: tensor, mask: tensor, dim: tensor, COLUMNS: constexpr
) -> None:
    """Write a tile to the `rows` within `mask`."""
    columns = tl.arange(0, COLUMNS)[None, :]
    cells = table + rows.to(tl.int64)[:, None] * dim + columns
    tl.store(cells, values, mask[:, None] & (columns < dim))


@triton.jit
def first_above(values: tensor, low: tensor, high: tensor, limit: tensor, steps: tensor) -> tensor:
    """Return the first index in [low, high) whose value exceeds `limit`, or else `high`.

    The values ascend there, and `steps` is at least the bit length of high - low.
    """
    for _ in range(steps):
        is_open, middle = low < high, (low + high) // 2
        is_above = tl.load(values + middle, is_open, other=0) > limit
        high = tl.where(is_open & is_above, middle, high)
        low = tl.where(is_open & ~is_above, middle + 1, low)
    return low


@triton.jit
def sum_segments(
    source: tensor,
    indices: tensor,
    factors: tensor,
    starts: tensor,
    ends: tensor,
    dim: tensor,
    ROWS: constexpr,
    DEPTH: constexpr,
    COLUMNS: constexpr,
) -> tensor:
    """Return, for each segment, the sum of `source[indices[e]] * factors[e]` over its entries.

    `factors` may be None. The order of a sum depends only on its own segment and on DEPTH.
    """
    columns = tl.arange(0, COLUMNS)[None, None, :]
    totals = tl.zeros((ROWS, DEPTH, COLUMNS), tl.float32)
    for offset in range(0, tl.max(ends - starts).to(tl.int32), DEPTH):
        entries = starts[:, None] + offset + tl.arange(0, DEPTH)[None, :]
        mask = entries < ends[:, None]
        rows = tl.load(indices + entries, mask, other=0).to(tl.int64)
        cells = source + rows[:, :, None] * dim + columns
        values = tl.load(cells, mask[:, :, None] & (columns < dim), other=0.0)
        if factors is not None:
            values *= tl.load(factors + entries, mask, other=0.0)[:, :, None]
        totals += values
    return tl.sum(totals, 1)


@triton.jit
def sigmoid(x: tensor) -> tensor:
    """Return 1 / (1 + e ** -x), without overflow."""
    small = tl.exp(-tl.abs(x))
    return tl.where(x > 0, 1.0, small) / (1 + small)


@triton.jit
def softplus(x: tensor) -> tensor:
    """Return log(1 + e ** x), without overflow."""
    return tl.where(x < 0, 0.0, x) + tl.log(1 + tl.exp(-tl.abs(x)))
