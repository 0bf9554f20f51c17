"""The base class of all metrics, and the lists that they are computed from."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from fairneg.data import Dataset

Breakdown = Literal["groups", "exposure", "user_groups", "cells"]


@dataclass(frozen=True, eq=False)
class Lists:
    """The top-k lists of n evaluated users, best rank first. The arrays are read-only.

    Attributes:
        users: (n,) user indices. In a resample for an interval, a user may be there several times.
        items: (n, k) item indices, with -1 where a user has fewer than k unseen items.
        hits: (n, k) True where the user has that item held out.
        n_held_out: (n,) each user's number of held-out items, which is at least 1.
    """

    users: NDArray[np.int64]
    items: NDArray[np.int32]
    hits: NDArray[np.bool_]
    n_held_out: NDArray[np.int64]

    def __post_init__(self) -> None:
        for array in (self.users, self.items, self.hits, self.n_held_out):
            array.flags.writeable = False

    def __getitem__(self, rows: NDArray[np.integer]) -> "Lists":
        return Lists(self.users[rows], self.items[rows], self.hits[rows], self.n_held_out[rows])

    @cached_property
    def _running_hits(self) -> NDArray[np.unsignedinteger]:
        """(k + 1, n) each user's hits down to each rank, from rank 0."""
        n_users, k = self.hits.shape
        counts = np.zeros((k + 1, n_users), np.min_scalar_type(k + 1))
        counts[1:] = self.hits.view(np.uint8).T
        for above, row in pairwise(counts):  # Several times as fast as cumsum.
            row += above
        return counts


class Metric:
    """A measure of top-k lists. Give it a `name`, and override `per_user` or `value`.

    Name your class in the `metrics` setting. Its keys are then `<name>_at_<k>`, for every k.

    Args:
        data: The data set, without its test split.

    Attributes:
        name: Lower-case letters, digits and underscores.
        higher_is_better: Whether a sweep maximises it, which is the default, or minimises it.
        range: The lowest and the highest possible value. Intervals are cut off there.
        is_utility: True if it measures accuracy, which a pick trades against the other objectives.
        label: Its name in tables and plots. By default, `name` with capitals.
        term: What a report calls it in plain words, such as `the recall gap`.
        definition: What completes the sentence "It is ...". `{k}` stands for the cutoff.
        goal: What completes "a recommender that ...". `{items}` and `{users}` name the groups.
        breakdown: The values per group that it is made of, if any. Reports lead with those.
        data: The data set, without its test split.
    """

    name: ClassVar[str]
    higher_is_better: ClassVar[bool] = True
    range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    is_utility: ClassVar[bool] = False
    label: ClassVar[str] = ""
    term: ClassVar[str] = ""
    definition: ClassVar[str] = "a metric of the top {k}"
    goal: ClassVar[str] = ""
    breakdown: ClassVar[Breakdown | None] = None

    def __init__(self, data: "Dataset") -> None:
        self.data = data

    def per_user(self, lists: Lists) -> NDArray[np.floating]:
        """Compute each user's value. The metric is their mean.

        Args:
            lists: The lists of some of the users. A value must depend only on its own row.

        Returns:
            The (n,) finite values.
        """
        raise NotImplementedError

    def value(self, lists: Lists) -> float:
        """Compute the metric. Override it for one that is no mean over users.

        Args:
            lists: The lists of all evaluated users, or a resample of them.

        Returns:
            A finite number.
        """
        return float(np.mean(self.per_user(lists)))
