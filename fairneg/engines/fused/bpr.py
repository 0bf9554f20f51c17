"""Kernels around the BPR step. Tables are (users + items, width), with users first."""

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, softplus
from fairneg.engines.fused.jit import kernel
from fairneg.engines.fused.simd import LANES, Floats, Ints, load, store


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
        low, high = min(triples[t, 1], triples[t, 2]), max(triples[t, 1], triples[t, 2])
        valid &= (triples[t, 0] >= 0) & (triples[t, 0] < n_users) & (low >= 0) & (high < n_items)
    return valid
