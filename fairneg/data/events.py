"""Rows of interactions with their times and weights. A (user, item) pair may have several."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

TIME, WEIGHT = "time", "weight"
# Within these limits, sums and ratios of weights neither overflow nor vanish.
MIN_WEIGHT, MAX_WEIGHT = 1e-100, 1e100

Values = dict[str, NDArray[np.float64]]
"""The rows' `time` and `weight`, as far as they have them."""


@dataclass(frozen=True, eq=False)
class Events:
    """Parallel arrays of each row's user index, item index and `values`."""

    users: NDArray[np.int32]
    items: NDArray[np.int32]
    values: Values = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.users)

    @property
    def keys(self) -> NDArray[np.int64]:
        """A number for each row's pair, which orders pairs by user and then by item."""
        return self.users.astype(np.int64) << 32 | self.items

    @property
    def is_first(self) -> NDArray[np.bool_]:
        """A mask of each pair's first row. The rows must be `merged`."""
        return np.diff(self.keys, prepend=-1) != 0

    def take(self, rows: NDArray[np.bool_] | NDArray[np.int64]) -> "Events":
        """Return the rows of a mask, or those at some positions."""
        values = {name: column[rows] for name, column in self.values.items()}
        return Events(self.users[rows], self.items[rows], values)

    def renumbered(self, users: NDArray[np.int32], items: NDArray[np.int32]) -> "Events":
        """Look up each row's new user and item index, and leave out the rows that get -1."""
        events = Events(users[self.users], items[self.items], self.values)
        return events.take((events.users >= 0) & (events.items >= 0))

    def merged(self) -> "Events":
        """Sort by pair and time, and merge repeats, with the same result in any order of the rows.

        Without weights, a pair keeps its earliest row. With them it keeps a row per time, with the
        sum of the weights, so that the rows can still be split at any date.
        """
        columns = [self.values[name] for name in (WEIGHT, TIME) if name in self.values]
        rows = self.take(np.lexsort([*columns, self.keys]))
        is_kept = rows.is_first
        if WEIGHT not in rows.values:
            return rows.take(is_kept)
        if TIME in rows.values:
            is_kept[1:] |= np.diff(rows.values[TIME]) != 0
        kept, sums = rows.take(is_kept), np.bincount(is_kept.cumsum() - 1, rows.values[WEIGHT])
        return replace(kept, values=kept.values | {WEIGHT: sums.astype(np.float64)})


def concatenate(parts: Sequence[Events]) -> Events:
    """Return the rows of all `parts`, with the values that all of those rows have."""
    parts = [part for part in parts if len(part)] or parts
    shared = [name for name in parts[0].values if all(name in part.values for part in parts)]
    return Events(
        np.concatenate([part.users for part in parts]),
        np.concatenate([part.items for part in parts]),
        {name: np.concatenate([part.values[name] for part in parts]) for name in shared},
    )
