"""Kernels that select top-k lists from a block of scores."""

import numpy as np

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    count_bits,
    greater_mask,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
)

STRIPE = 4 * LANES
NO_ITEM = -1


@inline
def _count_above(values: Floats, size: int, value: float) -> int:
    count, limit = 0, splat(value)
    for at in range(0, size, LANES):
        count += count_bits(greater_mask(load(values, at), limit))
    return count


@inline
def _threshold(scores: Floats, row: int, k: int, maxima: Floats) -> float:
    """Return a tight lower bound on the row's k-th best score.

    It splits the columns into interleaved subsets, and takes the k-th largest subset maximum.
    """
    width = scores.shape[1]
    size = min((2 * k + STRIPE - 1) // STRIPE * STRIPE, width)
    for lane in range(0, size, STRIPE):
        p0 = p1 = p2 = p3 = splat(-np.inf)
        for at in range(row * width + lane, (row + 1) * width, size):
            p0, p1 = maximum(load(scores, at), p0), maximum(load(scores, at + LANES), p1)
            p2 = maximum(load(scores, at + 2 * LANES), p2)
            p3 = maximum(load(scores, at + 3 * LANES), p3)
        for n, lane_maximum in enumerate((p0, p1, p2, p3)):
            store(maxima, lane + n * LANES, lane_maximum)
    threshold = np.float32(np.inf)
    for lane in range(size):
        in_top_k = _count_above(maxima, size, maxima[lane]) < k
        threshold = min(threshold, maxima[lane] if in_top_k else np.float32(np.inf))
    return threshold  # type: ignore[return-value]


@inline
def _collect(
    scores: Floats, row: int, threshold: float, k: int, values: Floats, items: Ints
) -> int:
    """Copy the scores above `threshold` and the first k that equal it; return how many."""
    width, count, limit = scores.shape[1], 0, splat(threshold)
    ties = k if threshold > -np.inf else 0
    for first in range(0, width, STRIPE):
        below = 0
        for n in range(4):
            below |= greater_mask(limit, load(scores, row * width + first + n * LANES)) << n * LANES
        bits = ~below
        while bits:
            item = first + lowest_bit(bits)
            bits &= bits - 1
            score = values[count] = scores[row, np.uint64(item)]
            items[count] = item
            tied = score == threshold
            count += (score > threshold) | (tied & (ties > 0))
            ties -= tied
    return count


@kernel
def select_top(
    scores: Floats,
    n_items: int,
    starts: Ints,
    known: Ints,
    values: Floats,
    items: Ints,
    lists: Ints,
) -> None:
    """Fill each row of `lists` with the best items that are not `known`, then with NO_ITEM.

    The lower item index wins a tie. The width of `scores` is a multiple of
    STRIPE, and `lists` has a spare last column.
    """
    k = lists.shape[1] - 1
    for row in range(len(lists)):
        for item in range(n_items, scores.shape[1]):
            scores[row, item] = -np.inf
        for pair in range(starts[row], starts[row + 1]):
            scores[row, known[pair]] = -np.inf
        count = _collect(scores, row, _threshold(scores, row, k, values), k, values, items)
        store(values, count, splat(-np.inf))
        for rank in range(k):
            lists[row, rank] = NO_ITEM
        for t in range(count):
            lists[row, k] = NO_ITEM
            rank = min(_count_above(values, count, values[t]), k)
            while lists[row, rank] != NO_ITEM:
                rank += 1
            lists[row, rank] = items[t]
