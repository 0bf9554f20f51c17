"""Read and write prepared folders: Parquet files with the original ids, and a manifest.

The Parquet files are the source of truth. The manifest adds the name and the origin.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.summary import summarize
from fairneg.data.table import Column
from fairneg.errors import InputError, argument
from fairneg.system.storage import FolderFormat, staged_folder

log = logging.getLogger(__name__)

# Version 2 adds users.parquet. Data without user groups is still written as version 1.
PREPARED = FolderFormat("fairneg-data", 2, "manifest.json", "fairneg data prepare")
# Raised when some raw files come to be read differently. The first releases stored none.
READING = 2
_TEST_ONLY = "test_only.parquet"
_FIX = "Correct the file, or prepare the data again into a new folder."


def save_data(dataset: Dataset, folder: str | Path) -> None:
    """Save a data set as a prepared folder, which `load_data` can read.

    Args:
        dataset: The data set, including its test split.
        folder: A new or empty folder. If it already holds the same data, nothing is written.

    Raises:
        InputError: If the data set has no test split, or the folder holds other files or is not
            writable.
    """
    folder = Path(folder).expanduser()
    if dataset.test is None:
        raise InputError(f"This copy of {dataset.name} has no test split. Save the whole data set.")
    if PREPARED.holds(folder):
        if read_prepared(folder).fingerprint != dataset.fingerprint:
            raise InputError(
                f"{folder} already holds other data, or another split, and is never overwritten. "
                f"Choose another {argument('out')}, or remove it."
            )
        log.info("%s already holds these data.", folder)
        return
    users, items = pa.array(dataset.user_ids, pa.string()), pa.array(dataset.item_ids, pa.string())
    groups = pa.array(dataset.group_names).take(dataset.item_groups)
    with staged_folder(folder) as stage:
        pq.write_table(pa.table({"item": items, "group": groups}), stage / "items.parquet")
        for name, split in dataset.splits.items():
            table = pa.table({"user": users.take(split.users), "item": items.take(split.items)})
            pq.write_table(table, stage / f"{name}.parquet")
        if dataset.user_groups is not None:
            grouped = np.flatnonzero(dataset.user_groups >= 0)
            names = pa.array(dataset.user_group_names).take(dataset.user_groups[grouped])
            table = pa.table({"user": users.take(grouped), "group": names})
            pq.write_table(table, stage / "users.parquet")
        if dataset.test_only:
            columns = list(map(list, zip(*dataset.test_only, strict=True)))
            pq.write_table(pa.table(columns, ["user", "item", "group"]), stage / _TEST_ONLY)
        version = 1 if dataset.user_groups is None else PREPARED.version
        PREPARED.write(stage, {**summarize(dataset), "reading": READING}, version)


def read_prepared(folder: Path) -> Dataset:
    """Read and validate a prepared folder. User and item indices do not depend on the test file."""
    manifest = PREPARED.read(folder)
    items, groups = _read_columns(folder / "items.parquet", "item", "group")
    _check_groups(folder / "items.parquet", items, groups, "item")
    order = np.lexsort((items.codes, groups.codes))
    item_ids = tuple(items.values[code] for code in items.codes[order].tolist())
    paths = {name: folder / f"{name}.parquet" for name in ("train", "valid", "test")}
    columns = {name: _read_columns(path, "user", "item") for name, path in paths.items()}
    user_ids = tuple(sorted({*columns["train"][0].values, *columns["valid"][0].values}))

    splits: dict[str, Interactions] = {}
    earlier_keys: dict[str, NDArray[np.int64]] = {}
    for name, path in paths.items():
        user, item = columns[name]
        users = _to_indices(user, user_ids, path, "user", "train.parquet or valid.parquet")
        indices = _to_indices(item, item_ids, path, "item", "items.parquet")
        keys = users.astype(np.int64) << 32 | indices
        for other, known in earlier_keys.items():
            shared = known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys
            if shared.any():
                row = int(shared.argmax())
                raise InputError(
                    f"{path}, row {row + 1}: user {user[row]!r} has item {item[row]!r} in "
                    f"{other}.parquet too. Keep each interaction in one split."
                )
        earlier_keys[name] = np.sort(keys)
        splits[name] = Interactions.from_pairs(users, indices, len(user_ids))

    origin = manifest.get("origin")
    data = Dataset(
        name=str(manifest.get("name") or folder.resolve().name),
        user_ids=user_ids,
        item_ids=item_ids,
        group_names=tuple(groups.values),
        item_groups=groups.codes[order],
        synthetic=bool(manifest.get("synthetic")),
        origin=origin if isinstance(origin, dict) else {},
        train=splits["train"],
        valid=splits["valid"],
        test=splits["test"],
    )
    if (folder / _TEST_ONLY).exists():
        user, item, group = _read_columns(folder / _TEST_ONLY, "user", "item", "group")
        data = replace(
            data, test_only=tuple((user[r], item[r], group[r]) for r in range(len(user)))
        )
    if manifest["version"] > 1:
        data = _with_user_groups(data, folder / "users.parquet")
        # Earlier releases measured every group. A stored sweep's new runs must match its old ones.
        minimum = manifest.get("min_group_users")
        data = replace(data, min_group_users=minimum if isinstance(minimum, int) else 1)
    if data.fingerprint == manifest.get("fingerprint"):
        return data
    log.warning("%s has changed since it was prepared; it is read as it is now.", folder)
    return replace(data, origin=data.origin | {"edited": True})


def _with_user_groups(data: Dataset, path: Path) -> Dataset:
    users, groups = _read_columns(path, "user", "group")
    _check_groups(path, users, groups, "user")
    indices = _to_indices(users, data.user_ids, path, "user", "train.parquet or valid.parquet")
    user_groups = np.full(data.n_users, -1, np.int32)
    user_groups[indices] = groups.codes
    return replace(data, user_group_names=tuple(groups.values), user_groups=user_groups)


def _read_columns(path: Path, *names: str) -> list[Column]:
    if not path.is_file():
        raise InputError(f"{path} is missing. Prepare the data again into a new folder.")
    try:
        with pq.ParquetFile(path) as file:
            for name in names:
                if name not in file.schema_arrow.names:
                    raise InputError(f"{path} has no column {name!r}. {_FIX}")
            table = file.read(list(names))
        columns = [table[name].cast(pa.string()).fill_null("") for name in names]
    except (pa.ArrowException, OSError):
        raise InputError(f"{path} cannot be read as a Parquet file of ids. {_FIX}") from None
    if not table.num_rows:
        raise InputError(f"{path} has no rows. {_FIX}")
    encoded = [Column.from_arrow(column) for column in columns]
    for name, column in zip(names, encoded, strict=True):
        if not column.values[0]:
            raise InputError(
                f"{path}, row {column.codes.argmin() + 1}: the {name} is missing. {_FIX}"
            )
    return encoded


def _check_groups(path: Path, items: Column, groups: Column, role: str) -> None:
    if len(items.values) < len(items):
        duplicate = items.values[np.bincount(items.codes).argmax()]
        raise InputError(f"{path} lists {role} {duplicate!r} more than once. {_FIX}")
    if len(groups.values) < 2:
        raise InputError(f"{path} has only the group {groups[0]!r}, and needs two. {_FIX}")


def _to_indices(
    column: Column, ids: tuple[str, ...], path: Path, role: str, listed_in: str
) -> NDArray[np.int32]:
    """Return the index in `ids` of each row's value. Raise an `InputError` for an unknown id."""
    index_of = {value: index for index, value in enumerate(ids)}
    indices = np.array([index_of.get(value, -1) for value in column.values], np.int32)[column.codes]
    row = int(indices.argmin())
    if indices[row] < 0:
        raise InputError(
            f"{path}, row {row + 1}: {role} {column[row]!r} is not in {listed_in}. {_FIX}"
        )
    return indices
