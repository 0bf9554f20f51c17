"""A split data set in memory, with users and items numbered from zero."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fairneg.data.events import Events, Values, concatenate
from fairneg.data.membership import Combination, Membership
from fairneg.errors import InputError

# The mean NDCG of fewer users errs by more than the gaps that are worth finding.
MIN_GROUP_USERS = 30

Origin = dict[str, Any]
"""The JSON object under a prepared manifest's `origin`. Its keys vary by source and release."""


@dataclass(frozen=True, eq=False)
class Interactions:
    """Distinct (user, item) pairs in compressed sparse row (CSR) form.

    The items of user `u` are `items[starts[u]:starts[u + 1]]`, in ascending order.

    Attributes:
        starts: The offset of each user's first item, then the number of pairs: (n_users + 1,).
        items: The item index of each pair.
        events: The rows behind the pairs, in their order, if they have times or weights.
    """

    starts: NDArray[np.int64]
    items: NDArray[np.int32]
    events: Events | None = None

    @classmethod
    def from_pairs(cls, users: ArrayLike, items: ArrayLike, n_users: int) -> Self:
        """Build the interactions from parallel arrays of user and item indices.

        Args:
            users: The user index of each pair. The pairs may be in any order.
            items: The item index of each pair.
            n_users: The number of users, including those without a pair.

        Returns:
            The interactions, without duplicate pairs.
        """
        keys = np.sort(np.asarray(users, np.int64) << 32 | np.asarray(items, np.int64))
        keys = keys[np.diff(keys, prepend=-1) != 0]
        starts = np.searchsorted(keys, np.arange(n_users + 1, dtype=np.int64) << 32)
        return cls(starts.astype(np.int64), (keys & 0xFFFFFFFF).astype(np.int32))

    @classmethod
    def from_events(cls, events: Events, n_users: int) -> Self:
        """Build the interactions from rows, and keep any times and weights that those have.

        Args:
            events: The rows, in any order.
            n_users: The number of users, including those without a row.

        Returns:
            The interactions, without duplicate pairs.
        """
        pairs = cls.from_pairs(events.users, events.items, n_users)
        return replace(pairs, events=events.merged()) if events.values else pairs

    def has(self, value: str) -> bool:
        """Check what the rows behind the pairs hold.

        Args:
            value: `time` or `weight`.

        Returns:
            Whether `events` has that value for each row.
        """
        return self.events is not None and value in self.events.values

    def as_events(self) -> Events:
        """List the rows behind the pairs.

        Returns:
            `events`, or else a row without values for each pair.
        """
        return Events(self.users, self.items) if self.events is None else self.events

    def __len__(self) -> int:
        return len(self.items)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of items of each user."""
        return np.diff(self.starts)

    @property
    def users(self) -> NDArray[np.int32]:
        """The user index of each pair, parallel to `items`."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), self.counts)

    def union(self, other: "Interactions") -> "Interactions":
        """Merge these interactions with another set.

        Args:
            other: Interactions with the same user and item indices.

        Returns:
            The pairs that are in either set.
        """
        events = concatenate([self.as_events(), other.as_events()])
        return Interactions.from_events(events, len(self.starts) - 1)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Training, validation and test interactions, and the groups of each item.

    Items are numbered group by group. Where groups overlap, each distinct combination of groups
    takes a group's place in that order, in `item_groups` and in `group_starts`.

    Attributes:
        name: A short label for tables and MLflow.
        user_ids: The original id of each user index, as text.
        item_ids: The original id of each item index, as text.
        group_names: The name of each group index.
        item_groups: The group index of each item, in non-decreasing order.
        train: The training split.
        valid: The validation split.
        test: The test split. It is None in the copy that a hyperparameter search receives.
        synthetic: Whether the data were generated.
        origin: How the data were read, filtered and split; JSON values only.
        user_group_names: The name of each user group, if the data has any.
        user_groups: The group index of each user, or -1 for a user without one. None without user
            groups.
        min_group_users: A user group with fewer evaluated users is too small to measure.
        test_only: The (user, item, group) rows of the users who are only in the test file, or of
            the users and items that are new after a split by date. No split has them, and only a
            refit uses them.
        combinations: The group indices of each combination. It is empty if no groups overlap.
        attributes: With several attributes, each one's number of groups, in the groups' order.
        targets: Each group's target share of exposure, if they were given.
        test_only_values: Any times and weights of the rows of `test_only`.

    Raises:
        InputError: If the items are not sorted by group.
    """

    name: str
    user_ids: tuple[str, ...] = field(repr=False)
    item_ids: tuple[str, ...] = field(repr=False)
    group_names: tuple[str, ...]
    item_groups: NDArray[np.int32] = field(repr=False)
    train: Interactions = field(repr=False)
    valid: Interactions = field(repr=False)
    test: Interactions | None = field(repr=False)
    synthetic: bool = False
    origin: Origin = field(default_factory=dict, repr=False)
    user_group_names: tuple[str, ...] = ()
    user_groups: NDArray[np.int32] | None = field(default=None, repr=False)
    min_group_users: int = field(default=MIN_GROUP_USERS, repr=False)
    test_only: tuple[tuple[str, str, str], ...] = field(default=(), repr=False)
    combinations: tuple[Combination, ...] = field(default=(), repr=False)
    attributes: dict[str, int] = field(default_factory=dict, repr=False)
    targets: NDArray[np.float64] | None = field(default=None, repr=False)
    test_only_values: Values = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if np.any(np.diff(self.item_groups) < 0):
            raise InputError("Items must be numbered group by group: sort them by their group.")
        if bool(self.user_group_names) != (self.user_groups is not None):
            raise InputError("Give both `user_group_names` and `user_groups`, or neither.")

    @property
    def n_users(self) -> int:
        """The number of users."""
        return len(self.user_ids)

    @property
    def n_items(self) -> int:
        """The number of items."""
        return len(self.item_ids)

    @property
    def n_groups(self) -> int:
        """The number of item groups."""
        return len(self.group_names)

    @cached_property
    def membership(self) -> Membership:
        """The sparse items x groups matrix. Its `sizes` are the groups' numbers of items."""
        return Membership(self.item_groups, self.n_groups, self.combinations, self.attributes)

    @cached_property
    def target_shares(self) -> NDArray[np.float64]:
        """`targets`, or else each group's share of its attribute's (item, group) memberships."""
        membership = self.membership
        return membership.shares(membership.sizes) if self.targets is None else self.targets

    @property
    def group_starts(self) -> NDArray[np.int64]:
        """Item offsets: group g is `range(group_starts[g], group_starts[g + 1])`."""
        return self.membership.starts.copy()

    @property
    def splits(self) -> dict[str, Interactions]:
        """The splits by name: `train`, `valid` and, unless it was removed, `test`."""
        splits = {"train": self.train, "valid": self.valid, "test": self.test}
        return {name: split for name, split in splits.items() if split is not None}

    def group_counts(self, split: Interactions) -> NDArray[np.int64]:
        """Count the interactions of each item group.

        Args:
            split: The interactions to count, such as `train`.

        Returns:
            The counts, in the order of `group_names`.
        """
        return self.membership.count(split.items)

    @property
    def evaluated_users(self) -> list[NDArray[np.int64]]:
        """The indices of the users with validation items, and of any with test items."""
        return [np.flatnonzero(s.counts) for s in (self.valid, self.test) if s is not None]

    def user_group_sizes(self, users: NDArray[np.int64]) -> NDArray[np.int64]:
        """Count the members of each user group.

        Args:
            users: The indices of the users to count.

        Returns:
            The counts, in the order of `user_group_names`.
        """
        groups = users[:0] if self.user_groups is None else self.user_groups[users]
        return np.bincount(groups[groups >= 0], minlength=len(self.user_group_names))

    def measured_user_groups(self, users: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Find the user groups that are large enough to measure.

        A gap needs two groups, so the two largest always are, unless one is a single user.

        Args:
            users: The indices of the evaluated users.

        Returns:
            A mask, in the order of `user_group_names`.
        """
        sizes = self.user_group_sizes(users)
        return sizes >= min(self.min_group_users, max([2, *np.sort(sizes)[-2:-1]]))

    @property
    def small_user_groups(self) -> list[str]:
        """The user groups that are too small to measure in the validation or the test split."""
        measured = np.all([self.measured_user_groups(u) for u in self.evaluated_users], axis=0)
        return [self.user_group_names[group] for group in np.flatnonzero(~measured)]

    def all_interactions(self) -> Interactions:
        """Merge the splits.

        Returns:
            The pairs that are in any split.
        """
        return reduce(Interactions.union, self.splits.values())

    def without_test(self) -> "Dataset":
        """Remove the test split, so that it cannot leak into model selection.

        Returns:
            A shallow copy whose `test` is None.
        """
        return replace(self, test=None, test_only=(), test_only_values={})

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the ids, groups and splits. The name and the file format do not affect it."""
        digest = hashlib.sha256(
            json.dumps([self.user_ids, self.item_ids, self.group_names]).encode()
        )
        digest.update(self.item_groups.astype("<i4").tobytes())
        for split in self.splits.values():
            digest.update(split.starts.astype("<i8").tobytes())
            digest.update(split.items.astype("<i4").tobytes())
            if split.events is not None:
                digest.update(split.events.keys.astype("<i8").tobytes())
                for name, column in sorted(split.events.values.items()):
                    digest.update(name.encode() + column.astype("<f8").tobytes())
        if self.user_groups is not None:
            digest.update(json.dumps(self.user_group_names).encode())
            digest.update(self.user_groups.astype("<i4").tobytes())
        if self.combinations:
            digest.update(json.dumps([self.combinations, self.attributes]).encode())
        if self.targets is not None:
            digest.update(self.targets.astype("<f8").tobytes())
        return digest.hexdigest()[:16]
