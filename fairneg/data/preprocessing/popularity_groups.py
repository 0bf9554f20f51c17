"""Group items into a popular head and a long tail."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.table import indices_in


def head_and_tail(
    ids: Sequence[str], counts: NDArray[np.int64], head_share: float
) -> tuple[tuple[str, ...], NDArray[np.int32]]:
    """Return the `item_ids` and `item_groups` for items' `counts`. Ties go to the lower id."""
    size = min(max(round(head_share * len(ids)), 1), len(ids) - 1)
    ranked = [item for _, item in sorted(zip((-counts).tolist(), ids, strict=True))]
    groups = (np.arange(len(ids)) >= size).astype(np.int32)
    return (*sorted(ranked[:size]), *sorted(ranked[size:])), groups


def grouped_by_popularity(data: Dataset, head_share: float) -> Dataset:
    """Regroup the items into the most popular `head_share` (`head`) and the rest (`tail`).

    Popularity is counted on the training split only.
    """
    counts = np.bincount(data.train.items, minlength=data.n_items)
    ids, groups = head_and_tail(data.item_ids, counts, head_share)
    new_indices = indices_in(data.item_ids, ids)
    train, valid, test = (
        Interactions.from_pairs(split.users, new_indices[split.items], data.n_users)
        for split in data.splits.values()
    )
    data = replace(data, item_ids=ids, group_names=("head", "tail"), item_groups=groups)
    return replace(data, train=train, valid=valid, test=test)
