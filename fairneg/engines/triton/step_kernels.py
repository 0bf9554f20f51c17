"""The kernels of a training step.

Entry 3t + c is column c of triple t: its user, positive item or negative item. `bpr_terms` writes
each entry's gradient to a place of its own. The entries are sorted by (batch, row) once an epoch,
so that one program can add up a row's terms, in a fixed order, and be the only one to write it.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from fairneg.engines import adam
from fairneg.engines.triton.rows import (
    first_above,
    load_rows,
    own_positions,
    sigmoid,
    softplus,
    store_rows,
    sum_segments,
)

_BETA1, _BETA2 = constexpr(adam.BETA1), constexpr(adam.BETA2)
# The columns of the per-triple statistics: BPR loss, squared norms, and 1 for a bad index.
STATISTICS = constexpr(3)
# Triton would compile a kernel again where one of these is 1 or a multiple of 16.
_BATCH = ["step", "first", "size", "n_rows", "search_steps"]


@triton.jit(do_not_specialize=["n_triples", "batch_size", "n_users", "n_rows"])
def index_entries(
    triples: tensor,
    rows: tensor,
    keys: tensor,
    statistics: tensor,
    n_triples: tensor,
    batch_size: tensor,
    n_users: tensor,
    n_rows: tensor,
    ROWS: constexpr,
) -> None:
    """Write each entry's table row and sort key. An index out of range is marked and replaced."""
    t = own_positions(ROWS)
    mask, is_bad = t < n_triples, tl.zeros((ROWS,), tl.int1)
    for column in tl.static_range(3):
        low = n_users * (column > 0)
        high = n_users + (n_rows - n_users) * (column > 0)
        row = low + tl.load(triples + 3 * t + column, mask, other=0)
        is_outside = (row < low) | (row >= high)
        row, is_bad = tl.where(is_outside, low, row), is_bad | is_outside
        tl.store(rows + 3 * t + column, row, mask)
        tl.store(keys + 3 * t + column, t // batch_size * n_rows + row, mask)
    tl.store(statistics + STATISTICS * t + 2, is_bad.to(tl.float32), mask)


@triton.jit(do_not_specialize=["first", "size"])
def bpr_terms(
    final: tensor,
    weights: tensor,
    rows: tensor,
    terms: tensor,
    statistics: tensor,
    first: tensor,
    size: tensor,
    dim: tensor,
    ROWS: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Write the gradients of a batch's mean BPR loss (Eq. 1) to `terms`, by entry in the batch.

    `weights` are the base embeddings for the L2 loss, or None if they are `final`.
    """
    t = own_positions(ROWS)
    mask = t < size
    user_rows = tl.load(rows + 3 * (first + t), mask, other=0)
    positive_rows = tl.load(rows + 3 * (first + t) + 1, mask, other=0)
    negative_rows = tl.load(rows + 3 * (first + t) + 2, mask, other=0)
    users = load_rows(final, user_rows, mask, dim, COLUMNS)
    positives = load_rows(final, positive_rows, mask, dim, COLUMNS)
    negatives = load_rows(final, negative_rows, mask, dim, COLUMNS)
    margins = tl.sum(users * (negatives - positives), 1)
    slopes = (sigmoid(margins) / size.to(tl.float32))[:, None]
    store_rows(terms, 3 * t, slopes * (negatives - positives), mask, dim, COLUMNS)
    store_rows(terms, 3 * t + 1, -slopes * users, mask, dim, COLUMNS)
    store_rows(terms, 3 * t + 2, slopes * users, mask, dim, COLUMNS)
    if weights is not None:
        users = load_rows(weights, user_rows, mask, dim, COLUMNS)
        positives = load_rows(weights, positive_rows, mask, dim, COLUMNS)
        negatives = load_rows(weights, negative_rows, mask, dim, COLUMNS)
    norms = tl.sum(users * users + positives * positives + negatives * negatives, 1)
    tl.store(statistics + STATISTICS * (first + t), softplus(margins), mask)
    tl.store(statistics + STATISTICS * (first + t) + 1, norms, mask)


@triton.jit
def _segments(
    keys: tensor,
    step: tensor,
    first: tensor,
    size: tensor,
    n_rows: tensor,
    search_steps: tensor,
    BY_ENTRY: constexpr,
    ROWS: constexpr,
) -> tensor:
    """Return this program's rows, which of them exist, and where their sorted entries lie.

    With BY_ENTRY a row is handled at its first entry, and otherwise every row of the table is.
    """
    positions, first_key = own_positions(ROWS), step.to(tl.int64) * n_rows
    begin = tl.zeros((ROWS,), tl.int64) + 3 * first.to(tl.int64)
    end = begin + 3 * size.to(tl.int64)
    if BY_ENTRY:
        starts = begin + positions
        mask = starts < end
        key = tl.load(keys + starts, mask, other=0)
        mask &= key != tl.load(keys + starts - 1, mask & (positions > 0), other=-1)
    else:
        mask, key = positions < n_rows, first_key + positions
        starts = first_above(keys, begin, end, key - 1, search_steps)
    ends = tl.where(mask, first_above(keys, starts, end, key, search_steps), starts)
    return key - first_key, mask, starts, ends


@triton.jit(do_not_specialize=_BATCH)
def sum_terms(
    gradient: tensor,
    terms: tensor,
    keys: tensor,
    order: tensor,
    step: tensor,
    first: tensor,
    size: tensor,
    n_rows: tensor,
    search_steps: tensor,
    dim: tensor,
    ROWS: constexpr,
    DEPTH: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Set each row of `gradient` to the sum of its terms, which is zero for most."""
    rows, mask, starts, ends = _segments(keys, step, first, size, n_rows, search_steps, False, ROWS)
    sums = sum_segments(terms, order, None, starts, ends, dim, ROWS, DEPTH, COLUMNS)
    store_rows(gradient, rows, sums, mask, dim, COLUMNS)


@triton.jit(do_not_specialize=_BATCH)
def adam_step(
    weights: tensor,
    mean: tensor,
    square: tensor,
    schedule: tensor,
    gradient: tensor,
    terms: tensor,
    keys: tensor,
    order: tensor,
    step: tensor,
    first: tensor,
    size: tensor,
    n_rows: tensor,
    search_steps: tensor,
    dim: tensor,
    decay: tensor,
    IS_SPARSE: constexpr,
    BY_ENTRY: constexpr,
    ROWS: constexpr,
    DEPTH: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Take an Adam step, with the table `gradient`, or if that is None with the sums of `terms`.

    The L2 term adds `decay` times the row for each of its entries. The step size comes from
    `schedule` on the device, so that a CUDA graph can replay the launch in any epoch.
    """
    rows, mask, starts, ends = _segments(
        keys, step, first, size, n_rows, search_steps, BY_ENTRY, ROWS
    )
    if gradient is None:
        g = sum_segments(terms, order, None, starts, ends, dim, ROWS, DEPTH, COLUMNS)
    else:
        g = load_rows(gradient, rows, mask, dim, COLUMNS)
        if IS_SPARSE:
            mask &= (ends > starts) | (tl.max((g != 0).to(tl.int32), 1) > 0)
    w = load_rows(weights, rows, mask, dim, COLUMNS)
    g += (decay * (ends - starts).to(tl.float32))[:, None] * w
    m = _BETA1 * load_rows(mean, rows, mask, dim, COLUMNS) + (1 - _BETA1) * g
    v = _BETA2 * load_rows(square, rows, mask, dim, COLUMNS) + (1 - _BETA2) * g * g
    step_size, epsilon = tl.load(schedule + 2 * step), tl.load(schedule + 2 * step + 1)
    store_rows(weights, rows, w - step_size * (m / (tl.sqrt(v) + epsilon)), mask, dim, COLUMNS)
    store_rows(mean, rows, m, mask, dim, COLUMNS)
    store_rows(square, rows, v, mask, dim, COLUMNS)
