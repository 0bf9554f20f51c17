"""Confidence intervals and significance tests, as pure functions on arrays.

A mean over seeds errs by its seeds and by the sample of users. The two parts of an interval are
added in quadrature, each with its own quantile (Banerjee 1961). Unlike Welch's approximation, that
keeps the level with as few as two seeds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special

LEVEL = 0.95


class Estimate(NamedTuple):
    """A mean and its 95% confidence interval. Without an interval, `low` and `high` are NaN."""

    mean: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        """The distance to the interval's far end. The other may be cut at the metric's limit."""
        return max(self.high - self.mean, self.mean - self.low)


def half_width(
    seed_std: ArrayLike, seeds: int, user_error: ArrayLike = np.nan, alpha: float = 1 - LEVEL
) -> NDArray[np.float64]:
    """Return half of the interval of a mean, or NaN if neither source of error is known.

    Args:
        seed_std: The sample standard deviation over the seeds. It is ignored with one seed.
        seeds: Their number.
        user_error: The mean's standard error over samples of users, or NaN if it is unknown.
        alpha: The share of intervals that may miss.
    """
    by_users = -special.ndtri(alpha / 2) * np.asarray(user_error, np.float64)
    if seeds < 2:
        return np.asarray(by_users)
    by_seeds = -special.stdtrit(seeds - 1, alpha / 2) * np.asarray(seed_std) / seeds**0.5
    return np.hypot(by_seeds, np.nan_to_num(by_users))


def _std(sample: NDArray[np.float64]) -> float:
    return float(sample.std(ddof=1)) if len(sample) > 1 else 0.0


def estimate(values: ArrayLike, user_error: float = np.nan) -> Estimate:
    """Return the mean of independent values. Without `user_error`, the interval is Student's."""
    sample = np.asarray(values, np.float64)
    mean, half = float(sample.mean()), float(half_width(_std(sample), len(sample), user_error))
    return Estimate(mean, mean - half, mean + half)


def paired_p(differences: ArrayLike, user_error: float = np.nan) -> float:
    """Return the two-sided p-value: the `alpha` at which the interval of the mean just reaches 0.

    Without `user_error` this is a paired t-test, and NaN with one pair.
    """
    sample = np.asarray(differences, np.float64)
    distance, spread, seeds = abs(sample.mean()), _std(sample), len(sample)
    if np.isnan(half := half_width(spread, seeds, user_error)):
        return np.nan
    if half == 0 or distance == 0:
        return float(distance == 0)

    def excess(log_alpha: float) -> float:
        ratio = half_width(spread, seeds, user_error, np.exp(log_alpha)) / distance
        return float(np.log((1 + ratio) / 2))

    low, high = np.log(1e-30), np.log1p(-1e-9)
    if excess(low) <= 0 or excess(high) >= 0:
        return float(excess(high) >= 0)
    return float(np.exp(optimize.brentq(excess, low, high)))


def holm(p: ArrayLike) -> NDArray[np.float64]:
    """Return Holm's (1979) adjusted p-values. A NaN does not count as a test, and stays NaN."""
    adjusted = np.array(p, np.float64)
    count = np.count_nonzero(~np.isnan(adjusted))
    order = np.argsort(adjusted, kind="stable")[:count]
    adjusted[order] = np.maximum.accumulate(adjusted[order] * np.arange(count, 0, -1)).clip(max=1)
    return adjusted
