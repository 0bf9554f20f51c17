"""Every metric's formula, on sums over the evaluated users."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Dataset
from fairneg.metrics import cell_name, disparity, gini, group_key

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Totals:
    """Sums over users at one k. Each has a row per sample of the users, and then these columns.

    A cell is a user group with an item group. Without user groups, those sums have no columns.

    Attributes:
        users: (1) the number of users.
        relevant: (groups) held-out interactions.
        candidates: (groups) the pairs of a user and an item that could be listed.
        group_users: (user groups) the number of users.
        cell_relevant: (cells) held-out interactions.
        ndcg: (1) the users' NDCG.
        recall: (1) the users' recall.
        hits: (groups) held-out interactions that were listed.
        group_ndcg: (user groups) the users' NDCG.
        cell_hits: (cells) held-out interactions that were listed.
        discounted_exposure: (groups) listed items, each weighted by its rank's DCG discount.
        exposure: (items) how often each item was listed.
    """

    users: Values
    relevant: Values
    candidates: Values
    group_users: Values
    cell_relevant: Values
    ndcg: Values
    recall: Values
    hits: Values
    group_ndcg: Values
    cell_hits: Values
    discounted_exposure: Values
    exposure: Values


def _rates(counts: Values, sizes: Values) -> Values:
    """Divide. A resample that lacks a group gets the rate of row 0, which holds all the users."""
    rates = counts / np.where(sizes > 0, sizes, 1)
    return np.where(sizes > 0, rates, rates[:1])


def _by_group(key: str, names: list[str] | tuple[str, ...], rates: Values) -> dict[str, Values]:
    return {group_key(key, name): column for name, column in zip(names, rates.T, strict=True)}


def _user_group_metrics(totals: Totals, k: int, data: Dataset) -> dict[str, Values]:
    """Return the metrics over the user groups and the cells that have something held out."""
    groups, cells = totals.group_users[0].nonzero()[0], totals.cell_relevant[0].nonzero()[0]
    ndcgs = _rates(totals.group_ndcg, totals.group_users)[:, groups]
    recalls = _rates(totals.cell_hits, totals.cell_relevant)[:, cells]
    names = [cell_name(user, item) for user in data.user_group_names for item in data.group_names]
    return (
        {f"user_gap_at_{k}": np.ptp(ndcgs, axis=1), f"intersection_disp_at_{k}": disparity(recalls)}
        | _by_group(f"ndcg_at_{k}", [data.user_group_names[group] for group in groups], ndcgs)
        | _by_group(f"cell_recall_at_{k}", [names[cell] for cell in cells], recalls)
    )


def metrics_of(totals: Totals, k: int, data: Dataset) -> dict[str, Values]:
    """Return each metric at k, with a value per row of `totals`. Row 0 must hold all the users."""
    users, exposure, sizes = totals.users[:, 0], totals.exposure, np.diff(data.group_starts)
    precision, recall = totals.hits.sum(1) / (k * users), totals.recall[:, 0] / users
    recalls = _rates(totals.hits, totals.relevant)
    per_item = totals.discounted_exposure / sizes
    mean_per_item = totals.discounted_exposure.sum(1, keepdims=True) / data.n_items
    listed = np.add.reduceat(exposure, data.group_starts[:-1], axis=1)
    values = {
        "ndcg": totals.ndcg[:, 0] / users,
        "precision": precision,
        "recall": recall,
        "f1": 2 * precision * recall / np.where(recall > 0, precision + recall, 1),
        "recall_disp": disparity(recalls),
        "recall_min": recalls.min(1),
        "recall_avg": recalls.mean(1),
        "exposure_disp": disparity(per_item),
        "rsp": disparity(_rates(listed, totals.candidates)),
        "gini": gini(exposure),
        "coverage": np.count_nonzero(exposure, axis=1) / data.n_items,
    }
    return (
        {f"{name}_at_{k}": value for name, value in values.items()}
        | _by_group(f"recall_at_{k}", data.group_names, recalls)
        | _by_group(f"exposure_at_{k}", data.group_names, _rates(per_item, mean_per_item))
        | (_user_group_metrics(totals, k, data) if data.user_group_names else {})
    )
