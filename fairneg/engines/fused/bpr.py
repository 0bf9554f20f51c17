"""Kernels for the BPR step. Tables are (users + items, width), with users first."""

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, prefetch_row, sigmoid, softplus
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    above,
    fma,
    load,
    splat,
    sqrt,
    store,
    total,
)
from fairneg.engines.pytorch.row_adam import BETA1, BETA2

_AHEAD = 8


@kernel
def list_rows(triples: Ints, n_users: int, counts: Ints, rows: Ints) -> int:
    """Count each row's uses in a batch, list the distinct rows, and return how many they are."""
    listed = 0
    for t in range(len(triples)):
        for row in (triples[t, 0], n_users + triples[t, 1], n_users + triples[t, 2]):
            rows[listed] = row
            listed += counts[row] == 0
            counts[row] += 1
    return listed


@kernel
def add_bpr_gradient(
    final: Floats, triples: Ints, n_users: int, gradient: Floats, lanes: Floats
) -> float:
    """Add the gradient of the batch's mean BPR loss (Eq. 1); return the sum of its losses."""
    size, width, loss = len(triples), final.shape[1], 0.0
    for first in range(0, size, LANES):
        count = min(LANES, size - first)
        store(lanes, 0, splat(-1e30))
        for t in range(first, first + count):
            user = triples[t, 0] * width
            good, bad = (n_users + triples[t, 1]) * width, (n_users + triples[t, 2]) * width
            prefetch_row(final, triples[min(t + LANES, size - 1), 0])
            prefetch_row(gradient, triples[t, 0])
            sums = splat(0.0)
            for c in range(0, width, LANES):
                gap = load(final, bad + c) - load(final, good + c)
                sums = fma(load(final, user + c), gap, sums)
            lanes[t - first] = total(sums)
        margins = load(lanes, 0)
        loss += total(softplus(margins))
        store(lanes, 0, sigmoid(margins) * splat(1 / size))
        for t in range(first, first + count):
            user = triples[t, 0] * width
            good, bad = (n_users + triples[t, 1]) * width, (n_users + triples[t, 2]) * width
            slope = splat(lanes[t - first])
            for c in range(0, width, LANES):
                gap = load(final, bad + c) - load(final, good + c)
                push = slope * load(final, user + c)
                store(gradient, user + c, fma(slope, gap, load(gradient, user + c)))
                store(gradient, good + c, load(gradient, good + c) - push)
                store(gradient, bad + c, load(gradient, bad + c) + push)
    return loss


@kernel
def add_rows(values: Floats, rows: Ints, gradient: Floats) -> None:
    """Add each row of `values`, which need not be padded, to its row of the gradient."""
    dim = values.shape[1]
    whole = dim // LANES * LANES
    for t in range(len(rows)):
        for c in range(0, whole, LANES):
            at = rows[t] * gradient.shape[1] + c
            store(gradient, at, load(gradient, at) + load(values, t * dim + c))
        for c in range(whole, dim):
            gradient[np.uint64(rows[t]), np.uint64(c)] += values[t, np.uint64(c)]


@inline
def _is_zero(gradient: Floats, row: int) -> bool:
    width, zero, bits = gradient.shape[1], splat(0.0), 0
    for at in range(row * width, (row + 1) * width, LANES):
        bits |= above(load(gradient, at), zero) | above(zero, load(gradient, at))
    return bits == 0


@inline
def _coast(
    table: Floats, mean: Floats, square: Floats, row: int, size: float, epsilon: float
) -> None:
    """Adam's step on a zero gradient, which is most rows' step."""
    for at in range(row * table.shape[1], (row + 1) * table.shape[1], LANES):
        m, v = splat(BETA1) * load(mean, at), splat(BETA2) * load(square, at)
        store(table, at, fma(splat(-size), m / (sqrt(v) + splat(epsilon)), load(table, at)))
        store(mean, at, m)
        store(square, at, v)


@kernel
def adam_step(
    table: Floats,
    mean: Floats,
    square: Floats,
    gradient: Floats,
    counts: Ints,
    rows: Ints,
    decay: float,
    size: float,
    epsilon: float,
    skip_unreached: bool,
    only_counted: bool,
) -> float:
    """Step `rows` by `size` * mean / (sqrt(square) + `epsilon`); clear their gradient and count.

    The L2 term joins the gradient here, as `decay` * count * row. Returns the sum of count times
    squared norm. `only_counted` promises a zero gradient in the rows with no count.
    """
    width, norms = table.shape[1], 0.0
    for listed in range(len(rows)):
        row = rows[listed]
        if skip_unreached:
            if counts[row] == 0 and _is_zero(gradient, row):
                continue
            soon = rows[min(listed + _AHEAD, len(rows) - 1)]
            prefetch_row(mean, soon)
            prefetch_row(square, soon)
        elif only_counted and counts[row] == 0:
            _coast(table, mean, square, row, size, epsilon)
            continue
        pull, norm = splat(decay * counts[row]), splat(0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            weights = load(table, at)
            g = fma(pull, weights, load(gradient, at))
            m = fma(splat(1 - BETA1), g, splat(BETA1) * load(mean, at))
            v = fma(splat(1 - BETA2) * g, g, splat(BETA2) * load(square, at))
            store(table, at, fma(splat(-size), m / (sqrt(v) + splat(epsilon)), weights))
            store(mean, at, m)
            store(square, at, v)
            store(gradient, at, splat(0.0))
            norm = fma(weights, weights, norm)
        norms += counts[row] * total(norm)
        counts[row] = 0
    return norms


@kernel
def sum_bce_by_item(
    final: Floats, starts: Ints, items: Ints, sums: NDArray[np.float64], lanes: Floats
) -> None:
    """Add -log sigmoid(score) of each training pair to its item's sum (Eq. 3)."""
    n_users = len(starts) - 1
    for user in range(n_users):
        for first in range(starts[user], starts[user + 1], LANES):
            count = min(LANES, starts[user + 1] - first)
            for t in range(count):
                lanes[t] = -dot(final, user, n_users + items[first + t])
            store(lanes, 0, softplus(load(lanes, 0)))
            for t in range(count):
                sums[items[first + t]] += lanes[t]


@kernel
def in_bounds(triples: Ints, n_users: int, n_items: int) -> bool:
    """Whether every triple names a user and two items that exist."""
    good = True
    for t in range(len(triples)):
        user, low, high = (
            triples[t, 0],
            min(triples[t, 1], triples[t, 2]),
            max(triples[t, 1], triples[t, 2]),
        )
        good &= (user >= 0) & (user < n_users) & (low >= 0) & (high < n_items)
    return good
