"""Confidence intervals and significance tests over seeds, as pure functions on arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

LEVEL = 0.95


class Estimate(NamedTuple):
    """A mean and its 95% confidence interval. `low` and `high` are NaN for a single value."""

    mean: float
    low: float
    high: float


def estimate(values: ArrayLike) -> Estimate:
    """Return the mean of independent values, with Student's t interval."""
    sample = np.asarray(values, np.float64)
    mean, count = float(sample.mean()), len(sample)
    if count < 2:
        return Estimate(mean, np.nan, np.nan)
    half = float(special.stdtrit(count - 1, (1 + LEVEL) / 2) * sample.std(ddof=1) / count**0.5)
    return Estimate(mean, mean - half, mean + half)


def paired_p(differences: ArrayLike) -> float:
    """Return a paired t-test's two-sided p-value: NaN with one pair, 1 if no pair differs."""
    sample = np.asarray(differences, np.float64)
    if len(sample) < 2:
        return np.nan
    error = sample.std(ddof=1) / len(sample) ** 0.5
    if error == 0:
        return float(sample.mean() == 0)
    return float(2 * special.stdtr(len(sample) - 1, -abs(sample.mean()) / error))


def holm(p: ArrayLike) -> NDArray[np.float64]:
    """Return Holm's (1979) adjusted p-values. A NaN does not count as a test, and stays NaN."""
    adjusted = np.array(p, np.float64)
    count = np.count_nonzero(~np.isnan(adjusted))
    order = np.argsort(adjusted, kind="stable")[:count]
    adjusted[order] = np.maximum.accumulate(adjusted[order] * np.arange(count, 0, -1)).clip(max=1)
    return adjusted
