"""The raw interactions that a source yields, before any preprocessing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Origin
from fairneg.data.events import TIME, WEIGHT, Events
from fairneg.data.periods import Dates
from fairneg.data.preprocessing.groups import Labels
from fairneg.data.table import Column, SelectedRows


@dataclass(frozen=True, eq=False)
class RawInteractions:
    """A source's unfiltered rows, each with a user and an item, and the groups of the items.

    Attributes:
        name: The data set's label.
        source: The source's name in messages.
        users: The user id of each row.
        items: The item id of each row.
        labels: By attribute, the group names of each item id. A single attribute needs no name.
        min_count: This source's default for the `min_count` option.
        synthetic: Whether the rows were generated.
        origin: Extra entries for `Dataset.origin`.
        label_source: The file that the groups came from. Messages fall back on `source`.
        catalogue: The ids in the file of items, if there is one.
        locations: The file and line of each row.
        ratings: The rating of each row, if there is a rating threshold.
        times: The timestamp of each row, for a temporal split.
        splits: Each row's index into `SPLITS`, if the user gave the splits.
        weights: The weight of each row, if a column was named for it.
        dates: When validation and test begin, for a split by date. The groups that rows name are
            then in `labels` only if those are training rows.
        later_labels: As `labels`, for the items that only later rows give a group.
        ignored_times: The name of a column of times that the default split ignores.
    """

    name: str
    source: str
    users: Column
    items: Column
    labels: dict[str, Labels]
    min_count: int = 1
    synthetic: bool = False
    origin: Origin = field(default_factory=dict)
    label_source: str | None = None
    catalogue: Sequence[str] = ()
    locations: Sequence[str] = ()
    ratings: NDArray[np.float64] | None = None
    times: NDArray[np.float64] | None = None
    splits: NDArray[np.int8] | None = None
    weights: NDArray[np.float64] | None = None
    dates: Dates | None = None
    later_labels: dict[str, Labels] = field(default_factory=dict)
    ignored_times: str | None = None

    @property
    def is_later(self) -> NDArray[np.bool_]:
        """A mask of the rows after the training period of a split by date."""
        assert self.times is not None and self.dates is not None
        return self.times >= self.dates.valid

    def training_period(self) -> "RawInteractions":
        """Return the rows of a split by date as if nothing had happened after training."""
        rows = np.flatnonzero(~self.is_later)
        ratings, times = (
            each if each is None else each[rows] for each in (self.ratings, self.times)
        )
        past = replace(self, users=self.users.take(rows), items=self.items.take(rows))
        past = replace(past, ratings=ratings, times=times, weights=None, later_labels={})
        return replace(past, locations=SelectedRows(self.locations, rows))

    def counted(self, min_rating: float | None) -> NDArray[np.bool_]:
        """Return a mask of the rows that reach the rating, and have a time if any is needed."""
        kept = np.ones(len(self.users), bool) if self.times is None else ~np.isnan(self.times)
        if min_rating is not None and self.ratings is not None:
            kept &= self.ratings >= min_rating
        return kept

    def events(self, min_rating: float | None) -> Events:
        """Return the `counted` rows, with the codes of their users and items as indices."""
        columns = {TIME: self.times, WEIGHT: self.weights}
        values = {name: column for name, column in columns.items() if column is not None}
        return Events(self.users.codes, self.items.codes, values).take(self.counted(min_rating))

    def location(self, row: int) -> str:
        """Return the file and line of a row, or `source` if they are unknown."""
        return self.locations[row] if self.locations else self.source
