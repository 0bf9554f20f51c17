"""The gradient of `SampledSoftmax` on cosine scores: three matrix products between kernels."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, exp, prefetch_row
from fairneg.engines.fused.jit import kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    aligned_zeros,
    fma,
    load,
    maximum,
    padded,
    reduce_sum,
    splat,
    store,
)
from fairneg.engines.fused.threads import share_blocks, useful_threads
from fairneg.engines.losses import SampledSoftmax

_MIN_NORM = 1e-12  # As in torch's `normalize`.
_ROWS_AHEAD = 8


@kernel
def normalise_rows(table: Floats, rows: Ints, out: Floats, scales: Floats) -> None:
    """Write `rows` of `table` to `out` at unit length, and the factor of each to `scales`."""
    width = table.shape[1]
    for t in range(len(rows)):
        prefetch_row(table, rows[min(t + _ROWS_AHEAD, len(rows) - 1)], to_write=False)
        scales[t] = 1 / max(math.sqrt(dot(table, rows[t], rows[t])), _MIN_NORM)
        for c in range(0, width, LANES):
            store(out, t * width + c, splat(scales[t]) * load(table, rows[t] * width + c))


@kernel
def _to_slopes(
    scores: Floats, own: Floats, positives: Ints, negatives: Ints, scale: float, copies: float
) -> float:
    """Replace the negatives' `scores` and the positives' by the loss's derivatives; return it."""
    size, width, total = len(own), scores.shape[1], 0.0
    for t in range(size):
        row = scores[t]
        for s in range(np.uint64(size)):
            row[s] = np.float32(-1e30) if negatives[s] == positives[t] else row[s]
        highest = splat(own[t])
        for s in range(size, width):
            row[s] = -1e30
        for s in range(0, width - LANES, LANES):
            highest = maximum(load(row, s), highest)
        store(row, width - LANES, highest)
        top = own[t]
        for s in range(width - LANES, width):
            top = max(row[s], top)
        sums = splat(0.0)
        for s in range(0, width - LANES, LANES):
            odds = exp((load(row, s) - splat(top)) * splat(scale))
            store(row, s, odds)
            sums = sums + odds
        others, logit = copies * reduce_sum(sums), (own[t] - top) * scale
        mass = others + math.exp(logit)
        total += math.log(mass) - logit
        own[t] = -scale * others / mass
        for s in range(0, width - LANES, LANES):
            store(row, s, load(row, s) * splat(scale * copies / mass))
    return total


@kernel
def _add_tangents(units: Floats, terms: Floats, scales: Floats, slots: Ints, out: Floats) -> None:
    """Add gradients for unit vectors to their `slots` in `out`, as gradients for the vectors."""
    width = out.shape[1]
    for t in range(len(slots)):
        sums = splat(0.0)
        for at in range(t * width, (t + 1) * width, LANES):
            sums = fma(load(units, at), load(terms, at), sums)
        along, scale = splat(-reduce_sum(sums)), splat(scales[t])
        for c in range(0, width, LANES):
            tangent = fma(along, load(units, t * width + c), load(terms, t * width + c))
            to = slots[t] * width + c
            store(out, to, fma(scale, tangent, load(out, to)))


class FusedSoftmax:
    """Holds a batch's unit vectors and their gradients: users, positives, then negatives."""

    def __init__(self, loss: SampledSoftmax, batch_size: int, width: int, threads: int) -> None:
        self.loss, self.scales = loss, aligned_zeros(3, batch_size)
        self.units, self.terms = (aligned_zeros(3, batch_size, width) for _ in range(2))
        size = min(loss.size, batch_size)
        self.threads = useful_threads(threads, 3 * batch_size * size * width)
        self.buffers = [aligned_zeros(size, padded(size) + LANES) for _ in range(self.threads)]

    def _run(self, final: Floats, rows: NDArray[np.int32], run: slice, scores: Floats) -> float:
        (users, positives, negatives), terms = self.units[:, run], self.terms[:, run]
        for part in range(3):
            normalise_rows(final, rows[part, run], self.units[part, run], self.scales[part, run])
        size, own = len(users), np.einsum("td,td->t", users, positives)
        slopes = np.matmul(users, negatives.T, out=scores[:size, :size])
        factors = 1 / self.loss.temperature, self.loss.n_items / size
        total = _to_slopes(scores, own, rows[1, run], rows[2, run], *factors)
        np.matmul(slopes, negatives, out=terms[0])
        terms[0] += np.multiply(own[:, None], positives, out=terms[1])
        np.multiply(own[:, None], users, out=terms[1])
        np.matmul(slopes.T, users, out=terms[2])
        return total

    def add_gradient(self, final: Floats, rows: Ints, slots: Ints, gradient: Floats) -> float:
        """Add a batch's gradient, and return its mean loss. `rows` and `slots` are (3, triples)."""
        count, size, buffers = rows.shape[1], self.loss.size, iter(self.buffers)
        totals, rows = np.zeros(-(-count // size)), rows.astype(np.int32)

        @np.errstate(all="ignore")  # The trainer reports divergence as a DivergedError.
        def work(firsts: Iterator[int]) -> None:
            scores = next(buffers)
            for first in firsts:
                run = slice(first, min(first + size, count))
                totals[first // size] = self._run(final, rows, run, scores)

        share_blocks(count, size, self.threads, work)
        for part, scales in enumerate(self.scales / np.float32(count)):
            _add_tangents(self.units[part], self.terms[part], scales, slots[part], gradient)
        return totals.sum() / count
