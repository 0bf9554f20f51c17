"""Kernels for the BPR step. Tables are (users + items, width), with users first."""

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, prefetch_row, sigmoid, softplus
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    fma,
    greater_mask,
    load,
    reduce_sum,
    splat,
    sqrt,
    store,
)
from fairneg.engines.pytorch.row_adam import BETA1, BETA2

_PREFETCH_DISTANCE = 8


@kernel
def list_rows(triples: Ints, n_users: int, counts: Ints, rows: Ints) -> int:
    """Count each row's uses in a batch, write the distinct rows to `rows`, and return how many."""
    listed = 0
    for t in range(len(triples)):
        for row in (triples[t, 0], n_users + triples[t, 1], n_users + triples[t, 2]):
            rows[listed] = row
            listed += counts[row] == 0
            counts[row] += 1
    return listed


@kernel
def add_bpr_gradient(
    final: Floats, triples: Ints, n_users: int, gradient: Floats, buffer: Floats
) -> float:
    """Add the gradient of the batch's mean BPR loss (Eq. 1); return the sum of its losses."""
    size, width, loss = len(triples), final.shape[1], 0.0
    for first in range(0, size, LANES):
        count = min(LANES, size - first)
        store(buffer, 0, splat(-1e30))
        for t in range(first, first + count):
            user = triples[t, 0] * width
            positive, negative = (
                (n_users + triples[t, 1]) * width,
                (n_users + triples[t, 2]) * width,
            )
            prefetch_row(final, triples[min(t + LANES, size - 1), 0])
            prefetch_row(gradient, triples[t, 0])
            sums = splat(0.0)
            for c in range(0, width, LANES):
                gap = load(final, negative + c) - load(final, positive + c)
                sums = fma(load(final, user + c), gap, sums)
            buffer[t - first] = reduce_sum(sums)
        margins = load(buffer, 0)
        loss += reduce_sum(softplus(margins))
        store(buffer, 0, sigmoid(margins) * splat(1 / size))
        for t in range(first, first + count):
            user = triples[t, 0] * width
            positive, negative = (
                (n_users + triples[t, 1]) * width,
                (n_users + triples[t, 2]) * width,
            )
            slope = splat(buffer[t - first])
            for c in range(0, width, LANES):
                gap = load(final, negative + c) - load(final, positive + c)
                item_gradient = slope * load(final, user + c)
                store(gradient, user + c, fma(slope, gap, load(gradient, user + c)))
                store(gradient, positive + c, load(gradient, positive + c) - item_gradient)
                store(gradient, negative + c, load(gradient, negative + c) + item_gradient)
    return loss


@kernel
def add_rows(values: Floats, rows: Ints, gradient: Floats) -> None:
    """Add each row of `values`, which need not be padded, to its row of the gradient."""
    dim = values.shape[1]
    vectorised = dim // LANES * LANES
    for t in range(len(rows)):
        for c in range(0, vectorised, LANES):
            at = rows[t] * gradient.shape[1] + c
            store(gradient, at, load(gradient, at) + load(values, t * dim + c))
        for c in range(vectorised, dim):
            gradient[np.uint64(rows[t]), np.uint64(c)] += values[t, np.uint64(c)]


@inline
def _is_zero(gradient: Floats, row: int) -> bool:
    width, zero, bits = gradient.shape[1], splat(0.0), 0
    for at in range(row * width, (row + 1) * width, LANES):
        bits |= greater_mask(load(gradient, at), zero) | greater_mask(zero, load(gradient, at))
    return bits == 0


@inline
def _step_without_gradient(
    table: Floats, mean: Floats, square: Floats, row: int, step_size: float, epsilon: float
) -> None:
    """Take Adam's step for a row whose gradient is zero, as it is for most rows."""
    for at in range(row * table.shape[1], (row + 1) * table.shape[1], LANES):
        m, v = splat(BETA1) * load(mean, at), splat(BETA2) * load(square, at)
        store(table, at, fma(splat(-step_size), m / (sqrt(v) + splat(epsilon)), load(table, at)))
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
    step_size: float,
    epsilon: float,
    sparse: bool,
    only_counted: bool,
) -> float:
    """Take an Adam step on `rows`, and clear their gradients and counts.

    Args:
        table: The weights, which move by `step_size` * mean / (sqrt(square) + `epsilon`).
        mean: Adam's first moment.
        square: Adam's second moment.
        gradient: The gradient, without the L2 term.
        counts: The number of times that the batch uses each row.
        rows: The rows to update.
        decay: The L2 term adds `decay` * count * row to the gradient.
        step_size: The learning rate, with Adam's bias correction.
        epsilon: Adam's epsilon.
        sparse: Skip the rows that have a zero count and a zero gradient.
        only_counted: The caller guarantees that rows with a zero count have a zero gradient.

    Returns:
        The sum over rows of count * squared norm, before the step.
    """
    width, norms = table.shape[1], 0.0
    for position in range(len(rows)):
        row = rows[position]
        if sparse:
            if counts[row] == 0 and _is_zero(gradient, row):
                continue
            upcoming = rows[min(position + _PREFETCH_DISTANCE, len(rows) - 1)]
            prefetch_row(mean, upcoming)
            prefetch_row(square, upcoming)
        elif only_counted and counts[row] == 0:
            _step_without_gradient(table, mean, square, row, step_size, epsilon)
            continue
        row_decay, norm = splat(decay * counts[row]), splat(0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            weights = load(table, at)
            g = fma(row_decay, weights, load(gradient, at))
            m = fma(splat(1 - BETA1), g, splat(BETA1) * load(mean, at))
            v = fma(splat(1 - BETA2) * g, g, splat(BETA2) * load(square, at))
            store(table, at, fma(splat(-step_size), m / (sqrt(v) + splat(epsilon)), weights))
            store(mean, at, m)
            store(square, at, v)
            store(gradient, at, splat(0.0))
            norm = fma(weights, weights, norm)
        norms += counts[row] * reduce_sum(norm)
        counts[row] = 0
    return norms


@kernel
def sum_bce_by_item(
    final: Floats, starts: Ints, items: Ints, sums: NDArray[np.float64], buffer: Floats
) -> None:
    """Add -log sigmoid(score) of each training pair to its item's sum (Eq. 3)."""
    n_users = len(starts) - 1
    for user in range(n_users):
        for first in range(starts[user], starts[user + 1], LANES):
            count = min(LANES, starts[user + 1] - first)
            for t in range(count):
                buffer[t] = -dot(final, user, n_users + items[first + t])
            store(buffer, 0, softplus(load(buffer, 0)))
            for t in range(count):
                sums[items[first + t]] += buffer[t]


@kernel
def in_bounds(triples: Ints, n_users: int, n_items: int) -> bool:
    """Return True if the user and both item indices of every triple are in range."""
    valid = True
    for t in range(len(triples)):
        user, low, high = (
            triples[t, 0],
            min(triples[t, 1], triples[t, 2]),
            max(triples[t, 1], triples[t, 2]),
        )
        valid &= (user >= 0) & (user < n_users) & (low >= 0) & (high < n_items)
    return valid
