"""The raw interactions that a source yields, before any preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Origin
from fairneg.data.preprocessing.groups import Labels
from fairneg.data.table import Column


@dataclass(frozen=True, eq=False)
class RawInteractions:
    """A source's unfiltered rows, each with a user and an item, and the groups of the items.

    Attributes:
        name: The data set's label.
        source: The source's name in messages.
        users: The user id of each row.
        items: The item id of each row.
        labels: The group names of each item id.
        min_count: This source's default for the `min_count` option.
        synthetic: Whether the rows were generated.
        origin: Extra entries for `Dataset.origin`.
        label_source: The file that the groups came from. Messages fall back on `source`.
        catalogue: The ids in the file of items, if there is one.
        locations: The file and line of each row.
        ratings: The rating of each row, if there is a rating threshold.
        times: The timestamp of each row, for a temporal split.
        splits: Each row's index into `SPLITS`, if the user gave the splits.
    """

    name: str
    source: str
    users: Column
    items: Column
    labels: Labels
    min_count: int = 1
    synthetic: bool = False
    origin: Origin = field(default_factory=dict)
    label_source: str | None = None
    catalogue: Sequence[str] = ()
    locations: Sequence[str] = ()
    ratings: NDArray[np.float64] | None = None
    times: NDArray[np.float64] | None = None
    splits: NDArray[np.int8] | None = None

    def location(self, row: int) -> str:
        """Return the file and line of a row, or `source` if they are unknown."""
        return self.locations[row] if self.locations else self.source
