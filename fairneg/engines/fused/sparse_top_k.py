"""Kernels that keep only the best entries of each row of a sparse matrix product.

An entry is one 64-bit key: its value, ordered as an integer, above its inverted column. So keys
sort by value, the lower column wins a tie, and no two are equal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import LANES, Floats, Ints, greater_mask, load, lowest_bit, splat

Keys = NDArray[np.int64]

NO_KEY = -(2**63)
_LOW_BITS = 2**31 - 1


class Csr(NamedTuple):
    """A sparse matrix: row r has the entries from `starts[r]` to `starts[r + 1]`."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Floats


@inline
def key_of(value: float, column: int) -> int:
    bits = np.int64(np.float32(value).view(np.int32))
    return (bits ^ (bits >> 31) & _LOW_BITS) << 32 | _LOW_BITS - column  # type: ignore[return-value]


@inline
def value_of(key: int) -> float:
    return np.int32(key >> 32 ^ (key >> 63) & _LOW_BITS).view(np.float32)  # type: ignore


@inline
def column_of(key: int) -> int:
    return _LOW_BITS - (key & _LOW_BITS)


def unpacked(keys: Keys) -> tuple[Floats, Ints]:
    """Sort each row best first; return its values and columns, or minus infinity and -1."""
    keys = np.sort(keys)[:, ::-1]
    values = (keys >> 32 ^ (keys >> 63) & _LOW_BITS).astype(np.int32).view(np.float32)
    is_entry = keys != NO_KEY
    return np.where(is_entry, values, -np.inf), np.where(is_entry, ~keys & _LOW_BITS, -1)


@inline
def keep_largest(keys: Keys, count: int, k: int) -> int:
    """Move the k largest of the first `count` keys to the front, and return the least of them."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        pivot, keys[middle], above = keys[middle], keys[high], low
        for at in range(np.uint64(low), np.uint64(high)):  # No branch for the CPU to mispredict.
            key, keys[at] = keys[at], keys[np.uint64(above)]
            keys[np.uint64(above)] = key
            above += key > pivot
        keys[high] = keys[above]
        keys[above] = pivot
        low, high = above + 1 if above < k else low, above - 1 if above >= k - 1 else high
    return keys[k - 1]


@inline
def write_largest(keys: Keys, count: int, out: Keys) -> None:
    """Fill `out` with the largest of the first `count` keys, in no order, and then with NO_KEY."""
    if count > len(out):
        keep_largest(keys, count, len(out))
    for at in range(len(out)):
        out[at] = keys[at] if at < count else NO_KEY


@inline
def _select(scores: Floats, low: int, high: int, keys: Keys, out: Keys) -> None:
    count, limit = 0, splat(-np.inf)
    for first in range(low, high, LANES):
        bits = greater_mask(load(scores, first), limit)
        while bits:
            column, bits = first + lowest_bit(bits), bits & bits - 1
            keys[count] = key_of(scores[column], column)
            count += column < high
            if count == 2 * len(out):
                count, limit = len(out), splat(value_of(keep_largest(keys, count, len(out))))
    write_largest(keys, count, out)


@inline
def _add_weights(user: int, starts: Ints, items: Ints, weights: Csr, scores: Floats) -> None:
    for pair in range(starts[user], starts[user + 1]):
        item = items[pair]
        for entry in range(np.uint64(weights.starts[item]), np.uint64(weights.starts[item + 1])):
            scores[np.uint32(weights.columns[entry])] += weights.values[entry]


@kernel
def add_sums(
    users: Ints, starts: Ints, items: Ints, weights: Csr, clear: bool, block: Floats
) -> None:
    """Add the weights of each user's items to their row of `block`, after any `clear`."""
    for row in range(len(users)):
        for item in range(np.uint64(block.shape[1] if clear else 0)):
            block[row, item] = 0
        _add_weights(users[row], starts, items, weights, block[row])


@kernel
def top_of_sums(
    users: Ints,
    history_starts: Ints,
    history_items: Ints,
    weights: Csr,
    known_starts: Ints,
    known_items: Ints,
    edges: Ints,
    places: Ints,
    block: Floats,
    keys: Keys,
    out: Keys,
) -> None:
    """Add up the weights of each user's items, and keep the best unknown items of each range.

    Range r is the items from `edges[r]`, and gets the columns of `out` from `places[r]`. `block`
    has a padded row of scores to add to for each user, or one row of zeros for all, and is left as
    zeros. `keys` has room for twice a range's places.
    """
    for row in range(len(users)):
        scores = block[row % len(block)]
        _add_weights(users[row], history_starts, history_items, weights, scores)
        for pair in range(known_starts[row], known_starts[row + 1]):
            scores[known_items[pair]] = -np.inf
        for r in range(len(edges) - 1):
            _select(scores, edges[r], edges[r + 1], keys, out[row, places[r] : places[r + 1]])
        for item in range(np.uint64(len(scores))):
            scores[item] = 0
