"""Sums over the evaluated users, and the rates per group that follow from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fairneg.metrics.keys import cell_name
from fairneg.settings.group_limits import MAX_NAMED_GROUPS

if TYPE_CHECKING:
    from fairneg.data import Dataset

Values = NDArray[np.float64]


def _rates(counts: Values, sizes: Values) -> Values:
    """Divide. A resample that lacks a group gets the rate of row 0, which holds all the users."""
    if sizes.all():
        return counts / sizes
    rates = counts / np.where(sizes > 0, sizes, 1)
    return np.where(sizes > 0, rates, rates[:1])


@dataclass(frozen=True)
class Totals:
    """Sums over users. Each has a row per k or per sample of the users, and then these columns.

    A sum that is the same in every row may have a single row. A cell is a user group with an item
    group. Without user groups, those sums have no columns.

    Attributes:
        data: The data set.
        k: The length of the lists: one for all rows, or one for each.
        users: (1) the number of users.
        relevant: (groups) held-out interactions.
        known: (groups) the interactions that are kept out of the lists.
        group_users: (user groups) the number of users.
        cell_relevant: (cells) held-out interactions.
        ndcg: (1) the users' NDCG.
        recall: (1) the users' recall.
        all_hits: (1) held-out interactions that were listed.
        hits: (groups) held-out interactions that were listed.
        group_ndcg: (user groups) the users' NDCG.
        cell_hits: (cells) held-out interactions that were listed.
        discounted_exposure: (groups) listed items, each weighted by its rank's DCG discount.
        exposure: (items) how often each item was listed.
        span: The groups that the rates are of: those of one attribute.
    """

    data: "Dataset"
    k: int | Values
    users: Values
    relevant: Values
    known: Values
    group_users: Values
    cell_relevant: Values
    ndcg: Values
    recall: Values
    all_hits: Values
    hits: Values
    group_ndcg: Values
    cell_hits: Values
    discounted_exposure: Values
    exposure: Values
    span: slice

    @cached_property
    def _measured_groups(self) -> NDArray[np.int64]:
        return self.relevant[0, self.span].nonzero()[0] + self.span.start

    @cached_property
    def _measured_cells(self) -> NDArray[np.int64]:
        cells = self.cell_relevant[0].nonzero()[0]
        groups = cells % self.data.n_groups
        return cells[(self.span.start <= groups) & (groups < self.span.stop)]

    @cached_property
    def group_recalls(self) -> Values:
        """The share of the held-out interactions that were listed, of each group that has any."""
        return _rates(self.hits, self.relevant).take(self._measured_groups, 1)

    @cached_property
    def exposure_per_item(self) -> Values:
        """(groups) the discounted exposure of an average item."""
        return self.discounted_exposure[:, self.span] / self.data.membership.sizes[self.span]

    @cached_property
    def _whole_exposure(self) -> Values:
        return self.discounted_exposure[:, self.span].sum(1, keepdims=True)

    @property
    def exposure_over_targets(self) -> Values:
        """Each group's share of the exposure over its target share, if it has one."""
        targets = self.data.target_shares[self.span]
        shares = _rates(self.discounted_exposure[:, self.span], self._whole_exposure)
        return shares[:, targets > 0] / targets[targets > 0]

    @property
    def listing_rates(self) -> Values:
        """(groups) the share that was listed, of the user-item pairs that could be."""
        membership = self.data.membership
        listed = membership.by_group(np.add.reduceat(self.exposure, membership.starts[:-1], axis=1))
        return _rates(listed, self.users * membership.sizes - self.known)[:, self.span]

    @cached_property
    def user_group_ndcgs(self) -> Values:
        """The mean NDCG of each user group that has evaluated users."""
        return _rates(self.group_ndcg, self.group_users).take(self.group_users[0].nonzero()[0], 1)

    @cached_property
    def cell_recalls(self) -> Values:
        """The recall of each cell that has something held out."""
        return _rates(self.cell_hits, self.cell_relevant).take(self._measured_cells, 1)

    def by_group(self) -> dict[tuple[str, str], Values]:
        """Return the values of single groups, by the name of their series and the group's."""
        items, users, series = self.data.group_names, self.data.user_group_names, []
        if is_named := len(items) <= MAX_NAMED_GROUPS:
            mean_exposure = self._whole_exposure / self.data.membership.sizes[self.span].sum()
            series += [("recall", [items[g] for g in self._measured_groups], self.group_recalls)]
            series += [
                ("exposure", list(items[self.span]), _rates(self.exposure_per_item, mean_exposure))
            ]
        if users:
            groups = [users[group] for group in self.group_users[0].nonzero()[0]]
            series += [("ndcg", groups, self.user_group_ndcgs)]
        if users and is_named:
            cells = (divmod(cell, len(items)) for cell in self._measured_cells.tolist())
            names = [cell_name(users[user], items[item]) for user, item in cells]
            series += [("cell_recall", names, self.cell_recalls)]
        return {
            (name, group): column
            for name, groups, rates in series
            for group, column in zip(groups, rates.T, strict=True)
        }
