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
        item, found, last = first + row, 0, by_item.starts[first + row + 1]
        for pair in range(by_item.starts[item], last):
            user, weight = by_item.columns[pair], by_item.values[pair]
            prefetch(items, starts[by_item.columns[min(pair + 2, last - 1)]])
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
def keep_later_columns(neighbours: Keys, order: Ints, out: Csr) -> None:
    """Copy the entries whose column comes after their row in `order`: one triangle of a matrix."""
    count = 0
    for item in range(len(neighbours)):
        for key in neighbours[item]:
            if key != NO_KEY:
                out.columns[count], out.values[count] = column_of(key), value_of(key)
                count += order[column_of(key)] > order[item]
        out.starts[item + 1] = count


class Regression(NamedTuple):
    """One thread's working memory for regressions on up to k neighbours.

    Attributes:
        places: By item, its place among the current neighbours, or -1.
        system: One triangle of the neighbours' Gram matrix.
        vectors: (5, k) the diagonal, the residual, the direction, its product, and the ridge.
    """

    places: NDArray[np.int16]
    system: Csr
    vectors: Floats


@inline
def _gather_system(neighbours: Keys, size: int, triangle: Csr, memory: Regression) -> None:
    places, (starts, columns, values), count = memory.places, memory.system, np.uint64(0)
    for place in range(size):
        places[column_of(neighbours[place])] = place
    for place in range(size):
        item = column_of(neighbours[place])
        upcoming = triangle.starts[column_of(neighbours[min(place + 1, size - 1)])]
        for ahead in range(0, 64, 16):
            prefetch(triangle.columns, upcoming + ahead)
            prefetch(triangle.values, upcoming + ahead)
        for entry in range(np.uint64(triangle.starts[item]), np.uint64(triangle.starts[item + 1])):
            other = places[np.uint32(triangle.columns[entry])]
            columns[count], values[count] = other, triangle.values[entry]
            count += np.uint64(other >= 0)
        starts[place + 1] = count
    for place in range(size):
        places[column_of(neighbours[place])] = -1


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
    triangle: Csr,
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
def transpose(neighbours: Keys, weights: Floats, ends: Ints, out: Csr) -> None:
    """Append each weight to the row of `out` that its key names. `ends` has the rows' ends so far.

    Without room in `out`, this only counts.
    """
    for item in range(len(neighbours)):
        for place in range(neighbours.shape[1]):
            row, weight = column_of(neighbours[item, place]), weights[item, place]
            if weight != 0:
                at = ends[row]
                if len(out.columns):
                    out.columns[at] = item
                    out.values[at] = weight
                ends[row] = at + 1
