"""Functions on vectors and rows that several kernels share. All are good to float32's precision."""

from fairneg.engines.fused.jit import inline
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Vector,
    fma,
    larger,
    load,
    nearest,
    prefetch,
    splat,
    total,
    two_to,
)


@inline
def exp(x: Vector) -> Vector:
    """e ** x for x up to 88; exactly 0 below -88."""
    x = larger(x, splat(-88.0))
    n = nearest(x * splat(1.4426950408889634))
    # ln 2 comes in two parts, so that the remainder keeps its digits.
    r = fma(n, splat(2.12194440e-4), fma(n, splat(-0.693359375), x))
    series = fma(r, splat(1 / 5040), splat(1 / 720))
    for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        series = fma(series, r, splat(coefficient))
    return series * two_to(n)


@inline
def sigmoid(x: Vector) -> Vector:
    """1 / (1 + e ** -x)."""
    return splat(1.0) / (splat(1.0) + exp(splat(0.0) - larger(x, splat(-80.0))))


@inline
def softplus(x: Vector) -> Vector:
    """log(1 + e ** x), as max(x, 0) plus the series of 2 atanh(z)."""
    small = exp(splat(0.0) - larger(x, splat(0.0) - x))
    z = small / (splat(2.0) + small)
    series = splat(2 / 13)
    for coefficient in (2 / 11, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0):
        series = fma(series, z * z, splat(coefficient))
    return fma(series, z, larger(splat(0.0), x))


@inline
def dot(table: Floats, a: int, b: int) -> float:
    """The dot product of two rows."""
    width, sums = table.shape[1], splat(0.0)
    for column in range(0, width, LANES):
        sums = fma(load(table, a * width + column), load(table, b * width + column), sums)
    return total(sums)


@inline
def prefetch_row(table: Floats, row: int) -> None:
    """Start to fetch a row that will be needed soon."""
    width = table.shape[1]
    for column in range(0, width, LANES):
        prefetch(table, row * width + column)
