"""Give the users of a split data set their groups, from a table of users."""

import logging
from dataclasses import replace
from itertools import compress

import numpy as np

from fairneg.data.dataset import MIN_GROUP_USERS, Dataset
from fairneg.data.options import USER_GROUP_OPTIONS, DataOptions
from fairneg.data.preprocessing.group_cells import split_cells
from fairneg.data.preprocessing.groups import join_key, labels_of, read_labels
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.sources.ids import with_exact_ids, with_one_spelling
from fairneg.data.table import RowLocations
from fairneg.errors import InputError, argument, listed

log = logging.getLogger(__name__)

MAX_USER_GROUPS = 100


def with_user_groups(data: Dataset, users: TableSource, options: DataOptions) -> Dataset:
    """Return `data` with the user groups of a table. A user with several groups gets none."""
    requested = {"user": options.user_col, "user_group": options.user_group_col}
    (table,) = with_one_spelling([with_exact_ids(read_table(users, requested, options))], "user")
    cells, locations = table["user_group"], RowLocations([table])
    groups_by_cell = split_cells(cells.values, "|", (), options.missing_values, table.source)
    labels = read_labels(table["user"], cells, groups_by_cell, locations, "user", "Give it one.")
    known = labels_of(data.user_ids, labels, "user")
    groups = [next(iter(each)) if len(each) == 1 else None for each in known]
    names = sorted({group for group in groups if group is not None})
    if not any(known):
        raise InputError(
            f"{table.source} gives no group for any user of the interactions, such as "
            f"{data.user_ids[0]!r}. Check the user ids and the group column."
        )
    if not 2 <= len(names) <= MAX_USER_GROUPS:
        raise InputError(
            f"The number of user groups in {table.source} is {len(names):,}, and must be 2 to "
            f"{MAX_USER_GROUPS}. Choose another column with {argument('user_group_col')}."
        )
    if missing := groups.count(None):
        log.warning(
            "%s of %s users have no group in %s, or several. They count in all metrics but "
            "user_gap and intersection_disp.",
            *(f"{missing:,}", f"{data.n_users:,}", table.source),
        )
    if absent := set(map(join_key, table["user"].values)).difference(map(join_key, data.user_ids)):
        log.info("Users of %s who are not in the data: %s.", table.source, f"{len(absent):,}")
    recorded = (*USER_GROUP_OPTIONS, "missing_values")
    indices = {name: index for index, name in enumerate(names)} | {None: -1}
    origin = {key: value for key, value in data.origin.items() if key not in USER_GROUP_OPTIONS}
    return replace(
        data,
        user_group_names=tuple(names),
        user_groups=np.array([indices[group] for group in groups], np.int32),
        origin=origin | {k: v for k, v in options.given.items() if k in recorded},
        min_group_users=MIN_GROUP_USERS,
    )


def warn_of_small_user_groups(data: Dataset) -> None:
    """Say which user groups are too small to measure, and whether they count all the same."""
    if data.user_groups is None:
        return
    sizes = [data.user_group_sizes(users) for users in data.evaluated_users]
    small = np.min(sizes, axis=0) < MIN_GROUP_USERS
    left_out = data.small_user_groups
    too_few = f"fewer than {MIN_GROUP_USERS} users in the validation or the test split"
    if left_out:
        log.warning(
            "User groups that are too small to measure, with %s: %s. There, they are left out of "
            "user_gap and intersection_disp.",
            *(too_few, listed(left_out)),
        )
    if kept := [name for name in compress(data.user_group_names, small) if name not in left_out]:
        why = "A gap needs two groups, so they count all the same"
        if data.min_group_users < MIN_GROUP_USERS:
            why = (
                f"They count, as they did when these data were stored ({argument('users', 'FILE')} "
                "ends that)"
            )
        log.warning(
            "User groups with %s: %s. %s, and user_gap and intersection_disp are mostly noise.",
            *(too_few, listed(kept), why),
        )
