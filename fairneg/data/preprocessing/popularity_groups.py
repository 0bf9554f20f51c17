"""Group items into a popular head and a long tail."""

from dataclasses import replace

import numpy as np

from fairneg.data.dataset import Dataset, Interactions


def grouped_by_popularity(data: Dataset, head_share: float) -> Dataset:
    """Regroup the items into the most popular `head_share` (`head`) and the rest (`tail`).

    Popularity is counted on the training split only. Ties go to the lower id.
    """
    counts = np.bincount(data.train.items, minlength=data.n_items)
    head_size = min(max(round(head_share * data.n_items), 1), data.n_items - 1)
    groups = np.ones(data.n_items, np.int32)
    groups[np.argsort(-counts, kind="stable")[:head_size]] = 0
    order = np.argsort(groups, kind="stable")
    new_indices = np.argsort(order)
    train, valid, test = (
        Interactions.from_pairs(split.users, new_indices[split.items], data.n_users)
        for split in data.splits.values()
    )
    ids = tuple(data.item_ids[item] for item in order.tolist())
    data = replace(data, item_ids=ids, group_names=("head", "tail"), item_groups=groups[order])
    return replace(data, train=train, valid=valid, test=test)
