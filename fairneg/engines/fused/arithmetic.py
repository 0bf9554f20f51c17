"""Vector and row functions that several kernels share. All are accurate to float32 precision."""

from fairneg.engines.fused.jit import inline
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Vector,
    exp2,
    fma,
    load,
    maximum,
    prefetch,
    prefetch_to_write,
    reduce_sum,
    rint,
    splat,
)


@inline
def exp(x: Vector) -> Vector:
    """Return e ** x for x up to 88, and exactly 0 below -88."""
    x = maximum(x, splat(-88.0))
    n = rint(x * splat(1.4426950408889634))
    # ln 2 is split into two terms, so that the remainder loses no precision.
    r = fma(n, splat(2.12194440e-4), fma(n, splat(-0.693359375), x))
    series = fma(r, splat(1 / 5040), splat(1 / 720))
    for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = fma(series, r, splat(coefficient))
    return series * exp2(n)


@inline
def sigmoid(x: Vector) -> Vector:
    """Return 1 / (1 + e ** -x)."""
    return splat(1.0) / (splat(1.0) + exp(splat(0.0) - maximum(x, splat(-80.0))))


@inline
def softplus(x: Vector) -> Vector:
    """Return log(1 + e ** x), computed as max(x, 0) plus the Taylor series of 2 atanh(z)."""
    small = exp(splat(0.0) - maximum(x, splat(0.0) - x))
    z = small / (splat(2.0) + small)
    series = splat(2 / 13)
    for coefficient in (2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0):
        series = fma(series, z * z, splat(coefficient))
    return fma(series, z, maximum(splat(0.0), x))


@inline
def dot(table: Floats, a: int, b: int) -> float:
    """Return the dot product of rows `a` and `b`."""
    width, sums = table.shape[1], splat(0.0)
    for column in range(0, width, LANES):
        sums = fma(load(table, a * width + column), load(table, b * width + column), sums)
    return reduce_sum(sums)


@inline
def prefetch_row(table: Floats, row: int, to_write: bool) -> None:
    """Prefetch a row's first four cache lines. The CPU fetches later ones as it reads those."""
    start, last = row * table.shape[1], table.shape[1] - LANES
    for column in (0, LANES, 2 * LANES, 3 * LANES):
        if to_write:
            prefetch_to_write(table, start + min(column, last))
        else:
            prefetch(table, start + min(column, last))
