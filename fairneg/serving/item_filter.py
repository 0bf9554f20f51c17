"""Limit the items of a list, and count what that does to each group's share of the slots.

The source of this module is copied into the MLflow model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fairneg.settings.group_limits import FEW_GROUPS

FILTER_NAMES = ("allow", "deny")


class ItemFilter(NamedTuple):
    """The items that a list may have.

    Attributes:
        allowed: The indices of the only items that may be listed, or None for all.
        denied: Those of the items that may not be, even if they are allowed.
        unknown_allowed: The allowed IDs that the model does not know.
        unknown_denied: The denied IDs that it does not know.
    """

    allowed: NDArray[np.int64] | None
    denied: NDArray[np.int64]
    unknown_allowed: tuple[str, ...]
    unknown_denied: tuple[str, ...]

    def blocked(self, n_items: int) -> NDArray[np.bool_]:
        """Return (items,) whether each item is kept out of the lists."""
        blocked = np.full(n_items, self.allowed is not None)
        if self.allowed is not None:
            blocked[self.allowed] = False
        blocked[self.denied] = True
        return blocked


class SlotCounts:
    """Counts lists as they are made, in memory that does not grow with their number.

    Args:
        item_groups: Each item's group, or its list of groups.

    Attributes:
        users: The number of lists so far.
        short_lists: The number of those that have fewer than k items.
        filtered: (items,) the slots that each item has in them.
        unfiltered: (items,) the slots that it would have without any filter.
    """

    def __init__(self, item_groups: Sequence[str | list[str]]) -> None:
        self.item_groups, self.users, self.short_lists = item_groups, 0, 0
        self.filtered, self.unfiltered = np.zeros((2, len(item_groups)), np.int64)

    def add(self, filtered: NDArray[np.int64], unfiltered: NDArray[np.int64], k: int) -> None:
        """Count some users' lists with and without their filters. An empty slot holds -1."""
        self.users += len(filtered)
        self.short_lists += int(((filtered >= 0).sum(1) < k).sum())
        for counts, lists in ((self.filtered, filtered), (self.unfiltered, unfiltered)):
            np.add.at(counts, lists[lists >= 0], 1)

    def shares(self, limit: int | None = FEW_GROUPS) -> pd.DataFrame:
        """Return `group`, `share` and `unfiltered_share`, for the groups that changed the most.

        A slot counts for each group of its item. The largest change is first.
        """
        counts = {"share": self.filtered, "unfiltered_share": self.unfiltered}
        by_item = pd.DataFrame({name: each / max(each.sum(), 1) for name, each in counts.items()})
        by_item["group"] = pd.Series(self.item_groups, dtype=object)
        shares = by_item.explode("group").groupby("group", as_index=False).sum()
        change = (shares["share"] - shares["unfiltered_share"]).abs().round(12).to_numpy()
        return shares.iloc[np.argsort(-change, kind="stable")[:limit]].reset_index(drop=True)
