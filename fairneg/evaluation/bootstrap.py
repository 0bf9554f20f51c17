"""A Poisson bootstrap over users. Every model of a data set gets the same resamples.

A resample weights each block of users by a Poisson(1) count. Users are dealt to the blocks in turn,
so the cost does not grow with their number.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from fairneg.data.stable_random import RandomStream
from fairneg.evaluation.user_sums import Entries
from fairneg.metrics.sampling_error import RESAMPLES

BLOCKS = 1024
_MAX_COUNT = 12
_MAX_CELLS = 2**23


@cache
def _counts() -> NDArray[np.float64]:
    """Return the (resamples, blocks) weights. Stored results are paired only if these stay."""
    probabilities = np.exp(-1) / np.cumprod([1.0, *range(1, _MAX_COUNT)])
    uniform = RandomStream(0).uniform(RESAMPLES * BLOCKS).reshape(RESAMPLES, BLOCKS)
    return np.searchsorted(probabilities.cumsum(), uniform).astype(np.float64)


def by_block(entries: Entries) -> csr_array:
    """Return the (columns, blocks) sums of the entries."""
    positions = entries.columns, entries.rows % BLOCKS
    return coo_array((entries.values, positions), shape=(entries.width, BLOCKS)).tocsr()


def _weights(n_users: int) -> NDArray[np.float64]:
    counts = _counts()
    return np.where(counts[:, :n_users].any(1, keepdims=True), counts, 1)  # None may be empty.


def resampled_rows(n_users: int) -> Iterator[NDArray[np.int64]]:
    """Yield each resample as the users' rows, repeated as often as it counts them."""
    rows = np.arange(n_users)
    return (rows.repeat(counts[rows % BLOCKS].astype(int)) for counts in _weights(n_users))


def resampled(
    sums: Mapping[str, csr_array], n_users: int
) -> Iterator[dict[str, NDArray[np.float64]]]:
    """Yield the sums for some resamples at a time. Row 0 of each holds all the users, once."""
    counts = _weights(n_users)
    size = max(_MAX_CELLS // sum(each.shape[0] for each in sums.values()), 1)
    for first in range(0, RESAMPLES, size):
        weights = np.vstack([np.ones(BLOCKS), counts[first : first + size]]).T.copy()
        yield {name: np.ascontiguousarray((each @ weights).T) for name, each in sums.items()}
