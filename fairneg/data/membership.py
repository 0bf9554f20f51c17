"""Which groups each item is in: a sparse items x groups matrix, stored by its distinct rows."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.settings.group_limits import MAX_NAMED_GROUPS

Combination = tuple[int, ...]


def arrange(
    groups: Sequence[Combination],
) -> tuple[NDArray[np.int64], NDArray[np.int32], tuple[Combination, ...]]:
    """Order items by their combinations of groups, and those by their rarest groups.

    Args:
        groups: The group indices of each item. Items with the same groups keep their order.

    Returns:
        The items' positions in the new order, and a `Dataset`'s `item_groups` and `combinations`.
    """
    sizes = Counter(group for each in groups for group in each)
    keys = {each: tuple(sorted(each, key=lambda g: (sizes[g], g))) for each in set(groups)}
    combinations = tuple(sorted(set(keys.values())))
    numbers = {combination: number for number, combination in enumerate(combinations)}
    of_item = np.array([numbers[keys[each]] for each in groups], np.int32)
    order = np.argsort(of_item, kind="stable")
    return order, of_item[order], combinations if max(map(len, combinations)) > 1 else ()


class Membership:
    """Sums over the items of each group, and gives items the values of their groups.

    A combination is a set of groups that some item is in. Without overlap, each is one group.

    Attributes:
        of_item: (items,) each item's combination.
        starts: (combinations + 1,) the first item of each combination, then the number of items.
        overlaps: Whether any item is in several groups.
        attributes: The range of each attribute's groups. A single attribute has no name.
        sizes: (groups,) the number of items in each group.
    """

    def __init__(
        self,
        of_item: NDArray[np.int32],
        n_groups: int,
        combinations: Sequence[Combination],
        attributes: Mapping[str, int],
    ) -> None:
        self.of_item, self.n_groups, self.overlaps = of_item, n_groups, bool(combinations)
        self.n_combinations = len(combinations) or n_groups
        self.starts = np.searchsorted(of_item, np.arange(self.n_combinations + 1)).astype(np.int64)
        # The entries of the combinations x groups matrix, row by row.
        self._lengths = np.array(list(map(len, combinations)) or [1] * n_groups, np.int64)
        self._rows = np.arange(self.n_combinations).repeat(self._lengths)
        self._groups = np.array([g for each in combinations for g in each] or range(n_groups))
        self._firsts = self._lengths.cumsum() - self._lengths
        ends = np.cumsum([0, *(attributes.values() or [n_groups])]).tolist()
        self.attributes = dict(zip(attributes or [""], map(slice, ends, ends[1:]), strict=True))
        self.sizes = self.by_group(np.diff(self.starts))

    def by_group(self, per_combination: NDArray) -> NDArray:
        """Sum the last axis, which has a value per combination, to one per group."""
        if not self.overlaps:
            return per_combination
        rows = per_combination.reshape(-1, self.n_combinations)
        sums = [np.bincount(self._groups, row[self._rows], self.n_groups) for row in rows]
        return np.array(sums, rows.dtype).reshape(*per_combination.shape[:-1], self.n_groups)

    def sum_items(self, per_item: NDArray) -> NDArray[np.float64]:
        """Sum an (items,) array over the items of each group."""
        return self.by_group(np.bincount(self.of_item, per_item, self.n_combinations))

    def count(self, items: NDArray[np.integer]) -> NDArray[np.int64]:
        """Count, for each group, the `items` that are in it."""
        return self.by_group(np.bincount(self.of_item[items], minlength=self.n_combinations))

    def pairs(self, items: NDArray[np.integer]) -> tuple[NDArray[np.int64] | slice, NDArray]:
        """Return an index into `items`, and the group, for each group of each of them."""
        rows = self.of_item[items]
        if not self.overlaps:
            return slice(None), rows
        lengths = self._lengths[rows]
        shifts = (self._firsts[rows] - lengths.cumsum() + lengths).repeat(lengths)
        return np.arange(len(rows)).repeat(lengths), self._groups[shifts + np.arange(len(shifts))]

    def groups_of(self, item: int) -> list[int]:
        """Return the indices of an item's groups, in ascending order."""
        first, length = (each[self.of_item[item]] for each in (self._firsts, self._lengths))
        return sorted(self._groups[first : first + length].tolist())

    def sum_groups(self, per_group: NDArray) -> NDArray:
        """Return (combinations,) the sum of the values of each one's groups."""
        return np.bincount(self._rows, per_group[self._groups], self.n_combinations)

    def shares(self, per_group: NDArray) -> NDArray[np.float64]:
        """Divide the last axis, which has a value per group, by the total of its attribute."""
        parts = (per_group[..., span] for span in self.attributes.values())
        return np.concatenate([p / np.maximum(p.sum(-1, keepdims=True), 1e-300) for p in parts], -1)

    def dense(self) -> NDArray[np.float64]:
        """Return the (combinations, groups) matrix of zeros and ones."""
        return self.by_group(np.eye(self.n_combinations))

    @property
    def rarest_group_starts(self) -> NDArray[np.int64]:
        """Where each run of items with the same rarest group begins, then the number of items."""
        changes = np.flatnonzero(np.diff(self._groups[self._firsts], prepend=-1, append=-1))
        return self.starts[changes]

    @property
    def sampled_starts(self) -> NDArray[np.int64]:
        """The ranges that samplers choose among: the combinations, or if those are many, one."""
        return self.starts if self.n_combinations <= MAX_NAMED_GROUPS else self.starts[[0, -1]]
