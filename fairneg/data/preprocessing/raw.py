"""The raw interactions that a source yields, before any preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairneg.data.preprocessing.groups import Labels
from fairneg.data.table import Column


@dataclass(frozen=True, eq=False)
class RawInteractions:
    """What a source holds: a user and an item per row, and the groups of the items.

    Attributes:
        name: The data set's label.
        source: Where the rows came from, as messages name it.
        min_count: The filter that suits this source, unless the user sets one.
        origin: Further facts for `Dataset.origin`.
        label_source: Where the groups came from, if from elsewhere.
        places: Each row's file and line.
        ratings, times: Each row's, if the options need them.
        splits: Each row's place in `SPLITS`, if the user gave the splits.
    """

    name: str
    source: str
    users: Column
    items: Column
    labels: Labels
    min_count: int = 1
    synthetic: bool = False
    origin: dict[str, Any] = field(default_factory=dict)
    label_source: str | None = None
    places: Sequence[str] = ()
    ratings: NDArray[np.float64] | None = None
    times: NDArray[np.float64] | None = None
    splits: NDArray[np.int8] | None = None

    def place(self, row: int) -> str:
        """Where a row came from, for a message."""
        return self.places[row] if self.places else self.source
