"""What each user adds to the `Totals`, as entries that can be summed over any sets of users."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Dataset, Interactions
from fairneg.metrics import TopLists, discounts

Rows = NDArray[np.int64]


class Entries(NamedTuple):
    """The entries of a sparse matrix with a row per evaluated user. Equal positions add up."""

    rows: NDArray[np.integer]
    columns: NDArray[np.integer]
    values: NDArray[np.float64]
    width: int

    def total(self) -> NDArray[np.float64]:
        """Return the (1, width) sum over the users."""
        return np.bincount(self.columns, self.values, self.width)[None].astype(np.float64)


def entries_of(
    rows: NDArray, columns: NDArray | int, values: NDArray | float, width: int
) -> Entries:
    rows, columns, values = np.broadcast_arrays(rows, columns, np.asarray(values, np.float64))
    return Entries(rows, columns, values, width)


class UserSums:
    """Computes the entries for fields of `Totals`. Row r of the splits is user `users[r]`."""

    def __init__(
        self, data: Dataset, users: Rows, known: Interactions, held_out: Interactions
    ) -> None:
        self.data, self.known, self.held_out = data, known, held_out
        self.n_held_out, self.n_user_groups = held_out.counts, len(data.user_group_names)
        groups = np.full(len(users), -1) if data.user_groups is None else data.user_groups[users]
        # The users of a group that is too small to measure count as users without a group.
        measured = np.flatnonzero(data.measured_user_groups(users))
        self.groups = np.where(np.isin(groups, measured), groups, -1)

    def _by_user_group(
        self, rows: NDArray, columns: NDArray | int, values: NDArray | float, width: int
    ) -> Entries:
        """Return entries with `width` columns per user group, without the users who have none."""
        entries, groups = entries_of(rows, columns, values, width), self.groups[rows]
        kept = np.flatnonzero(groups >= 0)
        shifted = (groups * width + entries.columns)[kept]
        return Entries(rows[kept], shifted, entries.values[kept], self.n_user_groups * width)

    def _in_groups(self, rows: NDArray, items: NDArray) -> tuple[NDArray, NDArray]:
        """Return a row and a group for each group of each (row, item) pair."""
        pairs, groups = self.data.membership.pairs(items)
        return rows[pairs], groups

    def sizes(self) -> dict[str, Entries]:
        """Return the fields that do not depend on the model, with the known items per group."""
        everyone, n_groups = np.arange(len(self.n_held_out)), self.data.n_groups
        held_out, known = (self._in_groups(s.users, s.items) for s in (self.held_out, self.known))
        return {
            "users": entries_of(everyone, 0, 1, 1),
            "relevant": entries_of(*held_out, 1, n_groups),
            "known": entries_of(*known, 1, n_groups),
            "group_users": self._by_user_group(everyone, 0, 1, 1),
            "cell_relevant": self._by_user_group(*held_out, 1, n_groups),
        }

    def hits(self, rows: Rows, lists: TopLists, k: int) -> dict[str, Entries]:
        """Return the fields that count the hits in the top k of the users in `rows`."""
        found = np.flatnonzero(lists.is_hit.view(np.bool_))
        listed, ranks = np.divmod(found, lists.is_hit.shape[1])
        listed, ranks = listed[ranks < k], ranks[ranks < k]
        users = rows[listed]
        in_groups = self._in_groups(users, lists.items[listed, ranks])
        gains, n_held_out = discounts(k), self.n_held_out[users]
        ndcg = gains[ranks] / gains.cumsum()[np.minimum(n_held_out, k) - 1]
        return {
            "ndcg": entries_of(users, 0, ndcg, 1),
            "recall": entries_of(users, 0, 1 / n_held_out, 1),
            "all_hits": entries_of(users, 0, 1, 1),
            "hits": entries_of(*in_groups, 1, self.data.n_groups),
            "group_ndcg": self._by_user_group(users, 0, ndcg, 1),
            "cell_hits": self._by_user_group(*in_groups, 1, self.data.n_groups),
        }

    def user_group_totals(
        self, rows: Rows, lists: TopLists, ks: Sequence[int]
    ) -> dict[tuple[int, str], NDArray[np.float64]]:
        """Return the totals of `hits` for the user groups, by k and field, in one quick pass."""
        from fairneg.engines.fused.counting import add_by_user_group  # Lazy: numba is slow.

        gains, shape = discounts(max(ks)), (len(ks), self.n_user_groups)
        ndcg, hits = np.zeros(shape), np.zeros((*shape, self.data.membership.n_combinations))
        add_by_user_group(
            *(lists.items, np.flatnonzero(lists.is_hit.view(np.bool_))),
            *(self.groups[rows], self.data.item_groups, self.n_held_out[rows]),
            *(np.array(ks), gains, gains.cumsum(), ndcg, hits),
        )
        fields = {"group_ndcg": ndcg, "cell_hits": self.data.membership.by_group(hits)}
        return {
            (k, name): sums[row].reshape(1, -1)
            for name, sums in fields.items()
            for row, k in enumerate(ks)
        }

    def exposure(self, rows: Rows, lists: TopLists, k: int) -> dict[str, Entries]:
        """Return the fields that count all the items in the top k of the users in `rows`."""
        listed, ranks = (lists.items[:, :k] >= 0).nonzero()
        users, items, data = rows[listed], lists.items[listed, ranks], self.data
        gains, (pairs, groups) = discounts(k)[ranks], data.membership.pairs(items)
        return {
            "discounted_exposure": entries_of(users[pairs], groups, gains[pairs], data.n_groups),
            "exposure": entries_of(users, items, 1, data.n_items),
        }
