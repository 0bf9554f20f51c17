"""Every metric's formula, on sums over the evaluated users."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Dataset
from fairneg.metrics import cell_name, disparity, gini, group_key

Values = NDArray[np.float64]
# A metric's name, and the group that the value is for, if any.
Metric = tuple[str, str | None]


@dataclass(frozen=True)
class Totals:
    """Sums over users. Each has a row per k or per sample of the users, and then these columns.

    A sum that is the same in every row may have a single row. A cell is a user group with an item
    group. Without user groups, those sums have no columns.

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


def key_of(metric: Metric, k: int) -> str:
    """Return a metric's key, such as `ndcg_at_20` or `recall_at_20/Horror`."""
    name, group = metric
    return f"{name}_at_{k}" if group is None else group_key(f"{name}_at_{k}", group)


def _rates(counts: Values, sizes: Values) -> Values:
    """Divide. A resample that lacks a group gets the rate of row 0, which holds all the users."""
    if sizes.all():
        return counts / sizes
    rates = counts / np.where(sizes > 0, sizes, 1)
    return np.where(sizes > 0, rates, rates[:1])


def _by_group(name: str, groups: Sequence[str], rates: Values) -> dict[Metric, Values]:
    return {(name, group): column for group, column in zip(groups, rates.T, strict=True)}


def _user_group_metrics(totals: Totals, data: Dataset) -> dict[Metric, Values]:
    """Return the metrics over the user groups and the cells that have something held out."""
    groups, cells = totals.group_users[0].nonzero()[0], totals.cell_relevant[0].nonzero()[0]
    ndcgs = _rates(totals.group_ndcg, totals.group_users).take(groups, 1)
    recalls = _rates(totals.cell_hits, totals.cell_relevant).take(cells, 1)
    names = [cell_name(user, item) for user in data.user_group_names for item in data.group_names]
    return {
        ("user_gap", None): ndcgs.max(1) - ndcgs.min(1),
        ("intersection_disp", None): disparity(recalls),
        **_by_group("ndcg", [data.user_group_names[group] for group in groups], ndcgs),
        **_by_group("cell_recall", [names[cell] for cell in cells], recalls),
    }


def metrics_of(totals: Totals, k: int | Values, data: Dataset) -> dict[Metric, Values]:
    """Return each metric, with a value per row of `totals`. Row 0 must hold all the users.

    `k` is the length of the lists: one for all rows, or one for each.
    """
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
    return {
        **{(name, None): value for name, value in values.items()},
        **_by_group("recall", data.group_names, recalls),
        **_by_group("exposure", data.group_names, _rates(per_item, mean_per_item)),
        **(_user_group_metrics(totals, data) if data.user_group_names else {}),
    }
