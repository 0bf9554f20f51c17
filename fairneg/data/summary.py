"""The counts that describe a data set."""

from typing import Any

import numpy as np

from fairneg.data.dataset import Dataset


def _user_groups(data: Dataset) -> dict[str, Any]:
    if data.user_groups is None:
        return {}
    counts = np.sum([split.counts for split in data.splits.values()], axis=0)
    members = {name: data.user_groups == index for index, name in enumerate(data.user_group_names)}
    return {
        "user_groups": {
            name: {"users": int(mask.sum()), "interactions": int(counts[mask].sum())}
            for name, mask in members.items()
        },
        "users_without_group": int((data.user_groups < 0).sum()),
        "small_user_groups": data.small_user_groups,
        "min_group_users": data.min_group_users,
    }


def summarize(data: Dataset) -> dict[str, Any]:
    """Return a data set's sizes, groups, fingerprint and origin as JSON values."""
    by_group = sum(map(data.group_counts, data.splits.values()), np.zeros(data.n_groups, np.int64))
    sizes = np.diff(data.group_starts)
    return {
        "name": data.name,
        "synthetic": data.synthetic,
        "users": data.n_users,
        "items": data.n_items,
        "interactions": int(by_group.sum()),
        "groups": {
            name: {"items": int(sizes[group]), "interactions": int(by_group[group])}
            for group, name in enumerate(data.group_names)
        },
        "splits": {name: len(split) for name, split in data.splits.items()},
        "fingerprint": data.fingerprint,
        "origin": data.origin,
        "items_without_interactions": data.origin.get("items_without_interactions"),
    } | _user_groups(data)
