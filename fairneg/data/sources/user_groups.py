"""Give the users of a split data set their groups, from a table of users."""

import logging
from dataclasses import replace

import numpy as np

from fairneg.data.dataset import Dataset
from fairneg.data.options import USER_GROUP_OPTIONS, DataOptions
from fairneg.data.preprocessing.group_cells import split_cells
from fairneg.data.preprocessing.groups import labels_of, read_labels
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.sources.ids import with_exact_ids
from fairneg.data.table import RowLocations
from fairneg.errors import InputError

log = logging.getLogger(__name__)

MAX_USER_GROUPS = 100


def with_user_groups(data: Dataset, users: TableSource, options: DataOptions) -> Dataset:
    """Return `data` with the user groups of a table. A user with several groups gets none."""
    requested = {"user": options.user_col, "user_group": options.user_group_col}
    table = with_exact_ids(read_table(users, requested, options))
    cells, locations = table["user_group"], RowLocations([table])
    groups_by_cell = split_cells(cells.values, "|")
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
            f"{MAX_USER_GROUPS}. Choose another column with --user-group-col."
        )
    if missing := groups.count(None):
        log.warning(
            "%s of %s users have no group in %s, or several. They count in all metrics but "
            "user_gap and intersection_disp.",
            *(f"{missing:,}", f"{data.n_users:,}", table.source),
        )
    indices = {name: index for index, name in enumerate(names)} | {None: -1}
    origin = {key: value for key, value in data.origin.items() if key not in USER_GROUP_OPTIONS}
    return replace(
        data,
        user_group_names=tuple(names),
        user_groups=np.array([indices[group] for group in groups], np.int32),
        origin=origin | {k: v for k, v in options.given.items() if k in USER_GROUP_OPTIONS},
    )
