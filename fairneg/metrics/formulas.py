"""The formulas that several metrics, and re-ranking, share."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# A group with fewer hits than this has a recall too noisy to measure or to balance.
MIN_HITS = 30


def discounts(k: int) -> NDArray[np.float64]:
    """Return the DCG discount, 1 / log2(rank + 1), of ranks 1 to k."""
    return 1 / np.log2(np.arange(k) + 2)


def disparity(rates: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the last axis's population standard deviation over its mean (Chen et al., Eq. 2).

    All-zero rates get the worst possible value, so that a model without hits does not look fair.
    """
    mean, worst = rates.mean(-1), np.sqrt(rates.shape[-1] - 1)
    return np.where(mean > 0, rates.std(-1) / np.where(mean > 0, mean, 1), worst)


def noise_level(recall: float, held_out: Sequence[int] | NDArray) -> float:
    """Return the root mean square disparity that chance gives groups whose true recalls are equal.

    Args:
        recall: The recall that the groups share.
        held_out: Each group's number of held-out interactions, which are taken as independent.
    """
    sizes = np.array([size for size in held_out if size], np.float64)
    n_groups, variances = len(sizes), (1 - recall) / (max(recall, 1e-9) * sizes)
    return float(np.sqrt(min(variances.mean() / n_groups, 1) * (n_groups - 1)))


def gini(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the last axis's Gini index: the mean absolute difference over twice the mean."""
    n = counts.shape[-1]
    differences = ((2 * np.arange(n) - n + 1.0) * np.sort(counts)).sum(-1)
    return differences / (n * np.maximum(counts.sum(-1), 1))
