"""Kernels that rank by a weight per item, from any candidates or from the whole catalogue."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import Doubles, Floats, Ints


class ScoredItems(NamedTuple):
    """Each row's candidates, from `starts[r]` to `ends[r]`. Without `items`, they are all items."""

    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    items: NDArray[np.int32]
    scores: Floats


@inline
def _tie_breaker(user: int, item: int) -> float:
    """Return the number in [0, 1) that `fairneg.scorers.reweighting.tie_breakers` gives."""
    bits = np.uint32(
        np.uint64(user) * np.uint64(0x9E3779B1) + np.uint64(item) * np.uint64(0x85EBCA77)
    )
    bits = np.uint32((bits ^ bits >> np.uint32(15)) * np.uint32(0x2C1B3C6D))
    bits = np.uint32((bits ^ bits >> np.uint32(13)) * np.uint32(0x297A2D39))
    square = (bits * 2.0**-32) * (bits * 2.0**-32)
    return square * square


@inline
def _weighted(score: float, multiplier: float, shift: float) -> float:
    return (score * multiplier if score > 0 else np.float64(score)) + shift


@inline
def _insert(
    value: float, at: int, items: Ints, first: int, values: Doubles, places: Ints, size: int
) -> None:
    """Put a row's candidate `at` into the first `size` ranks of its list, if it belongs there."""
    rank = size
    while rank and value >= values[rank - 1]:
        if value == values[rank - 1]:
            other = places[rank - 1]
            if items[first + at] > items[first + other] if len(items) else at > other:
                break
        rank -= 1
        if rank + 1 < size:
            values[rank + 1], places[rank + 1] = values[rank], places[rank]
    if rank < size:
        values[rank], places[rank] = value, at


@kernel
def select_weighted(
    candidates: ScoredItems,
    users: Ints,
    user_scales: Doubles,
    multipliers: Doubles,
    offsets: Doubles,
    noise: float,
    weighted: Doubles,
    values: Doubles,
    places: Ints,
    out: Ints,
) -> None:
    """Fill each row of `out` with the places of its best candidates, and then with -1.

    They are ranked as `reweighted` scores them, and the lower item wins a tie. `out` comes with
    distinct places to try first, or with -1: a good guess saves time, and changes no result.
    `users` and `user_scales` are by row. `weighted` has room for a row of candidates, and `values`
    and `places` for a list.
    """
    starts, ends, items, scores = candidates
    last = out.shape[1] - 1
    for row in range(len(out)):
        scale, user, first = user_scales[row], users[row], np.uint64(starts[row])
        size = np.uint64(ends[row]) - first
        if not len(items):  # On its own, this loop is vectorised.
            for at in range(size):
                shift = scale * offsets[at] * (1 + noise * _tie_breaker(user, at))
                weighted[at] = _weighted(scores[first + at], multipliers[at], shift)
        elif noise:
            for at in range(size):
                item = np.uint32(items[first + at])
                shift = scale * offsets[item] * (1 + noise * _tie_breaker(user, item))
                weighted[at] = _weighted(scores[first + at], multipliers[item], shift)
        else:
            for at in range(size):
                item = np.uint32(items[first + at])
                weighted[at] = _weighted(
                    scores[first + at], multipliers[item], scale * offsets[item]
                )
        for rank in range(last + 1):
            values[rank], places[rank] = -np.inf, -1
        n_listed = 0
        for rank in range(last + 1):
            guess = out[row, rank]
            if guess >= 0 and weighted[guess] > -np.inf:
                n_listed += 1
                _insert(weighted[guess], guess, items, starts[row], values, places, n_listed)
                weighted[guess] = -np.inf
        least = values[last]
        for at in range(size):
            if weighted[at] >= least and weighted[at] > -np.inf:
                n_listed = min(n_listed + 1, last + 1)
                _insert(weighted[at], np.int64(at), items, starts[row], values, places, n_listed)
                least = values[last]
        for rank in range(last + 1):
            out[row, rank] = places[rank]


@kernel
def find_best_users(
    scores: Floats,
    users: Ints,
    thresholds: Doubles,
    user_scales: Doubles,
    noise: float,
    margins: Doubles,
    rows: Ints,
) -> None:
    """Set each item's row to that of the user whose list the least offset would bring it into.

    `margins` comes as minus infinity, and stays so for an item that no user can be given.
    """
    for row in range(len(scores)):
        inverse = 1 / user_scales[row]
        for item in range(np.uint64(scores.shape[1])):
            margin = (scores[row, item] - thresholds[row]) * inverse
            margin /= 1 + noise * _tie_breaker(users[row], item)
            rows[item] = row if margin > margins[item] else rows[item]
            margins[item] = max(margin, margins[item])
