"""Kernels that find each item's nearest items, and regress it on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import Floats, Ints, prefetch
from fairneg.engines.fused.sparse_top_k import (
    NO_KEY,
    Csr,
    Keys,
    column_of,
    keep_largest,
    key_of,
    value_of,
    write_largest,
)

_MAX_STEPS = 50
# A large catalogue's rows are not in the CPU's caches, so they are fetched this many rows ahead.
_AHEAD = 8
_ENTRIES_PER_CACHE_LINE = 16
# The rows of a bucket are told apart by one byte.
BUCKET_ROWS = 256


class Triangle(NamedTuple):
    """A sparse matrix whose rows hold their columns and then their values, on one memory page.

    Row r is from `starts[r]` to `starts[r + 1]`, and `values` is a view of `columns`.
    """

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Floats


@inline
def _prefetch_span(columns: Ints, first: int, last: int) -> None:
    for entry in range(first, last, _ENTRIES_PER_CACHE_LINE):
        prefetch(columns, entry)


@kernel
def nearest_items(
    first: int,
    by_item: Csr,
    starts: Ints,
    items: Ints,
    scales: Floats,
    sums: Floats,
    touched: Ints,
    keys: Keys,
    out: Keys,
) -> None:
    """Keep the largest off-diagonal entries of the Gram matrix's rows from `first` on.

    Entry (i, j) is scales[i] * scales[j] * the summed weights, in `by_item`, of their common users.
    `sums` holds a row of zeros; `touched` and `keys` are working memory.
    """
    for row in range(len(out)):
        item, found, users = first + row, 0, by_item.columns
        for pair in range(by_item.starts[item], by_item.starts[item + 1]):
            user, weight, last = users[pair], by_item.values[pair], len(users) - 1
            upcoming = users[min(pair + _AHEAD, last)]
            _prefetch_span(items, starts[upcoming], starts[upcoming + 1])
            prefetch(starts, users[min(pair + 2 * _AHEAD, last)])
            for at in range(np.uint64(starts[user]), np.uint64(starts[user + 1])):
                other = touched[np.uint64(found)] = items[at]
                before = sums[np.uint32(other)]
                sums[np.uint32(other)] = before + weight
                found += before == 0
        count, limit, k = 0, NO_KEY, out.shape[1]
        for at in range(np.uint64(found)):
            other = touched[at]
            value = sums[np.uint32(other)] * (scales[np.uint32(other)] * scales[item])
            key = keys[np.uint64(count)] = key_of(value, other)
            sums[np.uint32(other)] = 0
            count += (key > limit) & (other != item)
            if count == len(keys):
                count, limit = k, keep_largest(keys, count, k)
        write_largest(keys, count, out[row])


@kernel
def keep_later_columns(neighbours: Keys, order: Ints, spare: Floats, out: Triangle) -> None:
    """Copy the entries whose column comes after their row in `order`. `spare` holds a row."""
    end = 0
    for item in range(len(neighbours)):
        count = 0
        for key in neighbours[item]:
            if key != NO_KEY:
                out.columns[end + count], spare[count] = column_of(key), value_of(key)
                count += order[column_of(key)] > order[item]
        for at in range(count):
            out.values[end + count + at] = spare[at]
        end = out.starts[item + 1] = end + 2 * count


class Regression(NamedTuple):
    """One thread's working memory for regressions on up to k neighbours.

    Attributes:
        is_neighbour: A bit per item, so that it stays in the nearest cache; zero between rows.
        places: By item, its place among the current neighbours.
        entries: Where the values of `system` are in the whole triangle.
        system: One triangle of the neighbours' Gram matrix.
        vectors: (5, k) the diagonal, the residual, the direction, its product, and the ridge.
    """

    is_neighbour: NDArray[np.uint32]
    places: NDArray[np.int16]
    entries: NDArray[np.uint64]
    system: Csr
    vectors: Floats


@inline
def _gather_system(neighbours: Keys, size: int, triangle: Triangle, memory: Regression) -> None:
    is_neighbour, places, entries, (starts, columns, values), _ = memory
    for place in range(size):
        item = np.uint64(column_of(neighbours[place]))
        places[item] = place
        is_neighbour[item >> np.uint64(5)] |= np.uint32(1) << (item & np.uint64(31))
        prefetch(triangle.starts, item)
    count = np.uint64(0)
    for place in range(size):
        item = column_of(neighbours[place])
        upcoming = column_of(neighbours[min(place + _AHEAD, size - 1)])
        low = triangle.starts[upcoming]
        _prefetch_span(triangle.columns, low, (low + triangle.starts[upcoming + 1]) >> 1)
        before, first = count, np.uint64(triangle.starts[item])
        length = (np.uint64(triangle.starts[item + 1]) - first) >> np.uint64(1)
        for entry in range(first, first + length):
            other, entries[count] = np.uint64(np.uint32(triangle.columns[entry])), entry
            count += is_neighbour[other >> np.uint64(5)] >> (other & np.uint64(31)) & np.uint64(1)
        for at in range(before, count):
            columns[at] = places[np.uint32(triangle.columns[entries[at]])]
            entries[at] += length
            prefetch(triangle.values, entries[at])
        starts[place + 1] = count
    for at in range(count):
        values[at] = triangle.values[entries[at]]
    for place in range(size):
        is_neighbour[column_of(neighbours[place]) >> 5] = 0


@inline
def _solve(size: int, memory: Regression, tolerance: float, solution: Floats) -> None:
    """Run conjugate gradients, preconditioned by the diagonal, from a solution of zero."""
    (starts, columns, values), vectors = memory.system, memory.vectors
    diagonal, residual, direction, product = vectors[0], vectors[1], vectors[2], vectors[3]
    previous, goal = np.inf, 0.0
    for step in range(_MAX_STEPS):
        norm = curvature = 0.0
        for i in range(size):
            norm += residual[i] * residual[i] / diagonal[i]
        goal = goal if step else norm * tolerance**2
        if norm <= goal:
            return
        for i in range(size):
            direction[i] = residual[i] / diagonal[i] + (
                norm / previous * direction[i] if step else 0
            )
            product[i] = diagonal[i] * direction[i]
        for i in range(size):
            total, own = np.float32(0), direction[i]
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                other, value = np.uint32(columns[entry]), values[entry]
                total += value * direction[other]
                product[other] += value * own
            product[i] += total
        least = 0.0
        for i in range(size):
            curvature += product[i] * direction[i]
            least += vectors[4, i] * direction[i] * direction[i]
        # An exact Gram matrix adds to the ridge. One without its small entries may not.
        if curvature < least / 2:
            return
        for i in range(size):
            solution[i] += norm / curvature * direction[i]
            residual[i] -= norm / curvature * product[i]
        previous = norm


@kernel
def regress(
    neighbours: Keys,
    triangle: Triangle,
    diagonal: Floats,
    ridge: Floats,
    tolerance: float,
    memory: Regression,
    out: Floats,
) -> None:
    """Solve a ridge regression for each row of `neighbours`, into that row of zeros in `out`."""
    vectors = memory.vectors
    for row in range(len(out)):
        size = 0
        for key in neighbours[row]:
            if key != NO_KEY:
                item = column_of(key)
                vectors[0, size], vectors[1, size] = diagonal[item] + ridge[item], value_of(key)
                vectors[4, size] = ridge[item]
                size += 1
        _gather_system(neighbours[row], size, triangle, memory)
        _solve(size, memory, tolerance, out[row])


@kernel
def count_by_neighbour(neighbours: Keys, weights: Floats, counts: Ints) -> None:
    """Count the non-zero weights that each item has as a neighbour."""
    for item in range(len(neighbours)):
        for place in range(neighbours.shape[1]):
            if weights[item, place] != 0:
                counts[column_of(neighbours[item, place])] += 1


@kernel
def deal_to_buckets(neighbours: Keys, weights: Floats, ends: Ints, rows: Ints, out: Csr) -> None:
    """Append each weight to the bucket of the row that its key names, and note that row's byte.

    This is a radix sort's first pass: writing to all rows at once would miss the CPU's caches.
    `ends` has the buckets' ends so far.
    """
    for item in range(len(neighbours)):
        for place in range(neighbours.shape[1]):
            row, weight = np.uint64(column_of(neighbours[item, place])), weights[item, place]
            if weight != 0:
                bucket = row // np.uint64(BUCKET_ROWS)
                at = np.uint64(ends[bucket])
                out.columns[at], out.values[at], rows[at] = item, weight, row
                ends[bucket] += 1


@kernel
def sort_bucket(bucket: Csr, rows: Ints, scales: Floats, out: Csr) -> None:
    """Move a copy of a bucket's entries to their rows in `out`, times each row's scale.

    The bucket's `starts` are those of its rows in `out`, and are used up.
    """
    for entry in range(len(rows)):
        at = np.uint64(bucket.starts[rows[entry]])
        out.columns[at] = bucket.columns[entry]
        out.values[at] = bucket.values[entry] * scales[rows[entry]]
        bucket.starts[rows[entry]] += 1
