"""Kernels for sparse matrix products on padded tables."""

import numpy as np

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import LANES, Floats, Ints, Vector, fma, load, splat, store

_WIDE = 4 * LANES


@inline
def _finish(base: Floats, at: int, sums: Vector, scale: float, out: Floats) -> None:
    store(out, at, splat(scale) * (sums + load(base, at) if len(base) else sums))


@kernel
def gather_product(
    starts: Ints,
    columns: Ints,
    weights: Floats,
    rows: Ints,
    source: Floats,
    base: Floats,
    scale: float,
    out: Floats,
) -> None:
    """Set `rows` of `out` to scale * (base + M @ source), for a CSR M. `base` may be empty."""
    width = source.shape[1]
    wide = width // _WIDE * _WIDE
    for row in rows:
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for c in range(0, wide, _WIDE):
            s0 = s1 = s2 = s3 = splat(0.0)
            for entry in range(first, last):
                at, weight = columns[entry] * width + c, splat(weights[entry])
                s0 = fma(weight, load(source, at), s0)
                s1 = fma(weight, load(source, at + LANES), s1)
                s2 = fma(weight, load(source, at + 2 * LANES), s2)
                s3 = fma(weight, load(source, at + 3 * LANES), s3)
            for n, sums in enumerate((s0, s1, s2, s3)):
                _finish(base, row * width + c + n * LANES, sums, scale, out)
        for c in range(wide, width, LANES):
            sums = splat(0.0)
            for entry in range(first, last):
                sums = fma(splat(weights[entry]), load(source, columns[entry] * width + c), sums)
            _finish(base, row * width + c, sums, scale, out)


@kernel
def scatter_product(
    starts: Ints,
    ends: Ints,
    columns: Ints,
    weights: Floats,
    rows: Ints,
    source: Floats,
    out: Floats,
) -> None:
    """Add M.T @ source to `out`, for a `source` that is zero outside `rows`.

    Row r of the sparse matrix M has the entries from `starts[r]` to `ends[r]`.
    """
    width = source.shape[1]
    wide = width // _WIDE * _WIDE
    for row in rows:
        first, last = np.uint64(starts[row]), np.uint64(ends[row])
        for c in range(0, wide, _WIDE):
            at = row * width + c
            s0, s1 = load(source, at), load(source, at + LANES)
            s2, s3 = load(source, at + 2 * LANES), load(source, at + 3 * LANES)
            for entry in range(first, last):
                at, weight = columns[entry] * width + c, splat(weights[entry])
                store(out, at, fma(weight, s0, load(out, at)))
                store(out, at + LANES, fma(weight, s1, load(out, at + LANES)))
                store(out, at + 2 * LANES, fma(weight, s2, load(out, at + 2 * LANES)))
                store(out, at + 3 * LANES, fma(weight, s3, load(out, at + 3 * LANES)))
        for c in range(wide, width, LANES):
            values = load(source, row * width + c)
            for entry in range(first, last):
                at = columns[entry] * width + c
                store(out, at, fma(splat(weights[entry]), values, load(out, at)))


@kernel
def add_segments(
    starts: Ints, targets: Ints, columns: Ints, weights: Floats, source: Floats, out: Floats
) -> None:
    """Add each segment's weighted rows of `source` to its target row of `out`, one by one."""
    width = source.shape[1]
    wide = width // _WIDE * _WIDE
    for segment in range(len(targets)):
        first, last = np.uint64(starts[segment]), np.uint64(starts[segment + 1])
        for c in range(0, wide, _WIDE):
            to = targets[segment] * width + c
            s0, s1 = load(out, to), load(out, to + LANES)
            s2, s3 = load(out, to + 2 * LANES), load(out, to + 3 * LANES)
            for entry in range(first, last):
                at, weight = columns[entry] * width + c, splat(weights[entry])
                s0 = fma(weight, load(source, at), s0)
                s1 = fma(weight, load(source, at + LANES), s1)
                s2 = fma(weight, load(source, at + 2 * LANES), s2)
                s3 = fma(weight, load(source, at + 3 * LANES), s3)
            for n, sums in enumerate((s0, s1, s2, s3)):
                store(out, to + n * LANES, sums)
        for c in range(wide, width, LANES):
            sums = load(out, targets[segment] * width + c)
            for entry in range(first, last):
                sums = fma(splat(weights[entry]), load(source, columns[entry] * width + c), sums)
            store(out, targets[segment] * width + c, sums)
