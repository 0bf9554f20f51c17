"""The counts that describe a data set."""

from typing import NotRequired, TypedDict

import numpy as np

from fairneg.data.dataset import Dataset, Origin
from fairneg.data.periods import Period, periods_of


class UnusedItems(TypedDict):
    """The number of `items` that are only in the file of items, in all and by their `groups`."""

    items: int
    groups: dict[str, int]


class GroupSummary(TypedDict):
    """An item group's sizes, its attribute if there are several, and any given target."""

    items: int
    interactions: int
    attribute: NotRequired[str]
    target: NotRequired[float]


class DataSummary(TypedDict):
    """What `describe` returns, and explains."""

    name: str
    synthetic: bool
    users: int
    items: int
    interactions: int
    groups: dict[str, GroupSummary]
    splits: dict[str, int]
    fingerprint: str
    origin: Origin
    items_without_interactions: UnusedItems | None
    user_groups: NotRequired[dict[str, dict[str, int]]]
    users_without_group: NotRequired[int]
    small_user_groups: NotRequired[list[str]]
    min_group_users: NotRequired[int]
    periods: NotRequired[dict[str, Period]]


def summarize(data: Dataset) -> DataSummary:
    """Return a data set's sizes, groups, fingerprint and origin as JSON values."""
    by_group = sum(map(data.group_counts, data.splits.values()), np.zeros(data.n_groups, np.int64))
    sizes = data.membership.sizes
    summary: DataSummary = {
        "name": data.name,
        "synthetic": data.synthetic,
        "users": data.n_users,
        "items": data.n_items,
        "interactions": sum(map(len, data.splits.values())),
        "groups": {
            name: {"items": int(sizes[group]), "interactions": int(by_group[group])}
            for group, name in enumerate(data.group_names)
        },
        "splits": {name: len(split) for name, split in data.splits.items()},
        "fingerprint": data.fingerprint,
        "origin": data.origin,
        "items_without_interactions": data.origin.get("items_without_interactions"),
    }
    for attribute, span in data.membership.attributes.items():
        for group, name in enumerate(data.group_names[span], span.start):
            if attribute:
                summary["groups"][name]["attribute"] = attribute
            if data.targets is not None:
                summary["groups"][name]["target"] = float(data.targets[group])
    if (groups := data.user_groups) is not None:
        counts = np.sum([split.counts for split in data.splits.values()], axis=0)
        summary["user_groups"] = {
            name: {
                "users": int(np.sum(groups == at)),
                "interactions": int(counts[groups == at].sum()),
            }
            for at, name in enumerate(data.user_group_names)
        }
        summary["users_without_group"] = int((groups < 0).sum())
        summary["small_user_groups"] = data.small_user_groups
        summary["min_group_users"] = data.min_group_users
    if periods := periods_of(data):
        summary["periods"] = periods
    return summary
