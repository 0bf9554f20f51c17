"""Read and write prepared folders: Parquet files with the original ids, and a manifest.

The Parquet files are the source of truth. The manifest adds the name and the origin.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.events import TIME, WEIGHT, Events, Values
from fairneg.data.membership import Combination, arrange
from fairneg.data.summary import summarize
from fairneg.data.table import Column, indices_in
from fairneg.errors import InputError, argument
from fairneg.settings.group_limits import MAX_NAMED_GROUPS
from fairneg.system.storage import FolderFormat, staged_folder

log = logging.getLogger(__name__)

# Version 2 adds users.parquet. Version 3 allows several rows per item in items.parquet, with an
# attribute, and targets.parquet. Version 4 adds the columns time and weight to the interactions.
# Data is written as the lowest version that can hold it.
PREPARED = FolderFormat("fairneg-data", 4, "manifest.json", "fairneg data prepare")
# Raised when some raw files come to be read differently. The first releases stored none.
READING = 2
_TEST_ONLY, _TARGETS = "test_only.parquet", "targets.parquet"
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
    group_names, (rows, groups) = (
        pa.array(dataset.group_names),
        dataset.membership.pairs(np.arange(dataset.n_items)),
    )
    memberships = {
        "item": items.take(np.arange(len(items))[rows]),
        "group": group_names.take(groups),
    }
    if dataset.attributes:
        attributes = np.repeat(list(dataset.attributes), list(dataset.attributes.values()))
        memberships["attribute"] = pa.array(attributes[groups])
    with staged_folder(folder) as stage:
        pq.write_table(pa.table(memberships), stage / "items.parquet")
        for name, split in dataset.splits.items():
            events = split.as_events()
            pairs = {"user": users.take(events.users), "item": items.take(events.items)}
            pq.write_table(pa.table(pairs | events.values), stage / f"{name}.parquet")
        if dataset.user_groups is not None:
            grouped = np.flatnonzero(dataset.user_groups >= 0)
            names = pa.array(dataset.user_group_names).take(dataset.user_groups[grouped])
            table = pa.table({"user": users.take(grouped), "group": names})
            pq.write_table(table, stage / "users.parquet")
        if dataset.test_only:
            columns = map(list, zip(*dataset.test_only, strict=True))
            texts = dict(zip(("user", "item", "group"), columns, strict=True))
            pq.write_table(pa.table(texts | dataset.test_only_values), stage / _TEST_ONLY)
        if dataset.targets is not None:
            table = pa.table({"group": group_names, "share": dataset.targets})
            pq.write_table(table, stage / _TARGETS)
        version = 1 if dataset.user_groups is None else 2
        if (
            dataset.combinations
            or dataset.targets is not None
            or dataset.n_groups > MAX_NAMED_GROUPS
        ):
            version = 3
        manifest = {**summarize(dataset), "reading": READING}
        if dataset.train.events is not None:
            version, manifest["values"] = 4, list(dataset.train.events.values)
        PREPARED.write(stage, manifest, version)


def read_prepared(folder: Path) -> Dataset:
    """Read and validate a prepared folder. User and item indices do not depend on the test file."""
    manifest = PREPARED.read(folder)
    catalogue = _read_items(folder / "items.parquet", manifest)
    item_ids = catalogue["item_ids"]
    paths = {name: folder / f"{name}.parquet" for name in ("train", "valid", "test")}
    columns = {name: _read_columns(path, "user", "item") for name, path in paths.items()}
    user_ids = tuple(sorted({*columns["train"][0].values, *columns["valid"][0].values}))

    value_names = [name for name in (TIME, WEIGHT) if name in manifest.get("values", ())]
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
        events = Events(users, indices, _read_values(path, value_names))
        splits[name] = Interactions.from_events(events, len(user_ids))

    origin = manifest.get("origin")
    data = Dataset(
        name=str(manifest.get("name") or folder.resolve().name),
        user_ids=user_ids,
        **catalogue,
        synthetic=bool(manifest.get("synthetic")),
        origin=origin if isinstance(origin, dict) else {},
        train=splits["train"],
        valid=splits["valid"],
        test=splits["test"],
    )
    if (folder / _TEST_ONLY).exists():
        user, item, group = _read_columns(folder / _TEST_ONLY, "user", "item", "group")
        data = replace(
            data,
            test_only=tuple((user[r], item[r], group[r]) for r in range(len(user))),
            test_only_values=_read_values(folder / _TEST_ONLY, value_names),
        )
    if manifest["version"] > 2 and (folder / _TARGETS).exists():
        data = _with_targets(data, folder / _TARGETS)
    if manifest["version"] == 2 or (manifest["version"] > 2 and "user_groups" in manifest):
        data = _with_user_groups(data, folder / "users.parquet")
        # Earlier releases measured every group. A stored sweep's new runs must match its old ones.
        minimum = manifest.get("min_group_users")
        data = replace(data, min_group_users=minimum if isinstance(minimum, int) else 1)
    if data.fingerprint == manifest.get("fingerprint"):
        return data
    log.warning("%s has changed since it was prepared; it is read as it is now.", folder)
    return replace(data, origin=data.origin | {"edited": True})


class _Catalogue(TypedDict):
    """The fields of a `Dataset` that items.parquet holds."""

    item_ids: tuple[str, ...]
    group_names: tuple[str, ...]
    item_groups: NDArray[np.int32]
    combinations: tuple[Combination, ...]
    attributes: dict[str, int]


def _read_items(path: Path, manifest: Mapping[str, Any]) -> _Catalogue:
    items, groups = _read_columns(path, "item", "group")
    _check_groups(path, items if manifest["version"] < 3 else None, groups, "item")
    owners = dict.fromkeys(groups.values, "")
    order = [
        each["attribute"] for each in manifest.get("groups", {}).values() if "attribute" in each
    ]
    if order:
        (attributes,) = _read_columns(path, "attribute")
        owners = {groups[row]: attributes[row] for row in range(len(groups))}
    ranks = {name: rank for rank, name in enumerate(dict.fromkeys([*order, *owners.values()]))}
    names = tuple(sorted(groups.values, key=lambda name: ranks[owners[name]]))
    of_items: list[set[int]] = [set() for _ in items.values]
    numbers = _to_indices(groups, names, path, "group", path.name)
    for item, group in zip(items.codes.tolist(), numbers.tolist(), strict=True):
        of_items[item].add(group)
    positions, item_groups, combinations = arrange(list(map(tuple, of_items)))
    return _Catalogue(
        item_ids=tuple(items.values[code] for code in positions.tolist()),
        group_names=names,
        item_groups=item_groups,
        combinations=combinations,
        attributes=dict(Counter(owners[name] for name in names if order)),
    )


def _with_targets(data: Dataset, path: Path) -> Dataset:
    groups, shares = _read_columns(path, "group", "share")
    targets = np.zeros(data.n_groups)
    rows = _to_indices(groups, data.group_names, path, "group", "items.parquet")
    try:
        targets[rows] = np.array(shares.values, float)[shares.codes]
    except ValueError:
        raise InputError(f"{path} has a share that is no number. {_FIX}") from None
    return replace(data, targets=targets)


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


def _read_values(path: Path, names: list[str]) -> Values:
    """Read the times and weights of a file whose ids have been read."""
    values: Values = {}
    for name in names:
        try:
            with pq.ParquetFile(path) as file:
                values[name] = column = file.read([name])[name].cast(pa.float64()).to_numpy()
        except (pa.ArrowException, KeyError):
            raise InputError(f"{path} has no column {name!r} of numbers. {_FIX}") from None
        is_bad = ~np.isfinite(column) | ((name == WEIGHT) & (column <= 0))
        if is_bad.any():
            row = int(is_bad.argmax())
            raise InputError(f"{path}, row {row + 1}: the {name} cannot be {column[row]}. {_FIX}")
    return values


def _check_groups(path: Path, items: Column | None, groups: Column, role: str) -> None:
    """Require two groups, and that any `items` are distinct."""
    if items and len(items.values) < len(items):
        duplicate = items.values[np.bincount(items.codes).argmax()]
        raise InputError(f"{path} lists {role} {duplicate!r} more than once. {_FIX}")
    if len(groups.values) < 2:
        raise InputError(f"{path} has only the group {groups[0]!r}, and needs two. {_FIX}")


def _to_indices(
    column: Column, ids: tuple[str, ...], path: Path, role: str, listed_in: str
) -> NDArray[np.int32]:
    """Return the index in `ids` of each row's value. Raise an `InputError` for an unknown id."""
    indices = indices_in(column.values, ids)[column.codes]
    row = int(indices.argmin())
    if indices[row] < 0:
        raise InputError(
            f"{path}, row {row + 1}: {role} {column[row]!r} is not in {listed_in}. {_FIX}"
        )
    return indices
