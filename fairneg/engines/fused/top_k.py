"""Kernels that select top-k lists from a block of scores."""

import numpy as np

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    count_greater,
    greater_mask,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
)

STRIPE = 4 * LANES
NO_ITEM = -1
_BITS_AT_ONCE = 8


@inline
def _rank(values: Floats, size: int, ranks: Ints) -> None:
    """Set each of the int32 `ranks` to the number of the first `size` values that are greater."""
    for at in range(0, size, 2 * LANES):
        left, right = load(values, at), load(values, at + LANES)
        above_left = above_right = splat(0.0)
        for other in range(np.uint64(size)):
            above_left = count_greater(above_left, splat(values[other]), left)
            above_right = count_greater(above_right, splat(values[other]), right)
        store(ranks, at, above_left)
        store(ranks, at + LANES, above_right)


@inline
def _threshold(scores: Floats, row: int, k: int, maxima: Floats, ranks: Ints) -> float:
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
    _rank(maxima, size, ranks)
    threshold = np.float32(np.inf)
    for lane in range(np.uint64(size)):
        maximum_of_lane = maxima[lane]
        threshold = min(threshold, maximum_of_lane if ranks[lane] < k else np.float32(np.inf))
    return threshold  # type: ignore[return-value]


@inline
def _collect(
    scores: Floats, row: int, threshold: float, k: int, values: Floats, items: Ints
) -> int:
    """Copy the scores above `threshold` and the first k that equal it; return how many."""
    width, found, limit = scores.shape[1], 0, splat(threshold)
    for first in range(0, width, STRIPE):
        below = 0
        for n in range(4):
            below |= greater_mask(limit, load(scores, row * width + first + n * LANES)) << n * LANES
        bits = ~below
        while bits:
            # Writing a fixed number of places saves a mispredicted branch for every stripe.
            for _ in range(_BITS_AT_ONCE):
                items[np.uint64(found)] = first + lowest_bit(bits)
                found += bits != 0
                bits &= bits - 1
    count, ties = 0, k if threshold > -np.inf else 0
    for t in range(np.uint64(found)):
        item = items[np.uint64(count)] = items[t]
        score = values[np.uint64(count)] = scores[row, np.uint64(item)]
        tied = score == threshold
        count += (score > threshold) | (tied & (ties > 0))
        ties -= tied
    return count


@kernel
def select_top(
    scores: Floats,
    starts: Ints,
    known: Ints,
    values: Floats,
    items: Ints,
    ranks: Ints,
    order: Ints,
    lists: Ints,
) -> None:
    """Fill each row of `lists` with the best items that are not `known`, then with NO_ITEM.

    The lower item index wins a tie. Minus infinity pads `scores` to a multiple of STRIPE columns.
    `values`, `items`, `ranks` and `order` are working memory.
    """
    k = lists.shape[1]
    for row in range(len(lists)):
        for pair in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            scores[row, np.uint64(known[pair])] = -np.inf
        threshold = _threshold(scores, row, k, values, ranks)
        count = _collect(scores, row, threshold, k, values, items)
        _rank(values, count, ranks)
        for rank in range(np.uint64(max(count, k))):
            order[rank] = NO_ITEM
        for t in range(np.uint64(count)):
            place = np.uint64(ranks[t])
            while order[place] != NO_ITEM:
                place += np.uint64(1)
            order[place] = items[t]
        for rank in range(np.uint64(k)):
            lists[row, rank] = order[rank]
