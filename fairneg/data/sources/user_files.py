"""Read the files of a data set into raw interactions, with each item's groups."""

import logging
import re
import unicodedata
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.groups import Labels, read_labels
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.split import SPLITS
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.column_names import MissingColumnError
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.readers.ratings_and_times import read_ratings, read_times
from fairneg.data.sources.discovery import SourceFiles
from fairneg.data.table import Column, Table
from fairneg.errors import InputError

log = logging.getLogger(__name__)

_ROUNDED = re.compile(r"-?\d([.,]\d+)?(E|e(?=\+))\+?\d\d")
_INTEGER_WITH_DECIMALS = re.compile(r"(-?\d+)[.,]0+")


class RowLocations(Sequence[str]):
    """The file and line of each row of several concatenated tables, computed on demand."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables, self.starts = tables, [0, *accumulate(len(table.lines) for table in tables)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, row: int) -> str:  # type: ignore[override]
        index = bisect_right(self.starts, row) - 1
        return self.tables[index].location(row - self.starts[index])


def reject_rounded_ids(table: Table) -> None:
    """Reject ids that a spreadsheet has rounded, because rounding merges distinct ids."""
    for role in ("user", "item"):
        values = table[role].values if role in table.columns else []
        for code, value in enumerate(values):
            if "+" in value and _ROUNDED.fullmatch(value):
                raise InputError(
                    f"{table.location(int((table[role].codes == code).argmax()))}: the {role} id "
                    f"{value!r} is a rounded number, and its digits are lost. Export the column "
                    "again, as text."
                )


def _warn_of_look_alike_ids(ids: Column, role: str) -> None:
    """Warn about the first two ids that look alike, such as `7` and `7.0`. They stay distinct."""
    known = None
    for value in ids.values:
        if value.isascii() and not (value[-1] == "0" and _INTEGER_WITH_DECIMALS.fullmatch(value)):
            continue
        known = known or set(ids.values)
        integer = _INTEGER_WITH_DECIMALS.fullmatch(value)
        look_alike = (
            integer[1] if integer else unicodedata.normalize("NFC", value).replace("\xa0", " ")
        )
        if look_alike != value and look_alike in known:
            log.warning(
                "The %s ids %a and %a look alike but are treated as distinct.",
                role,
                look_alike,
                value,
            )
            return


def _reconcile_ids(tables: list[Table], role: str) -> list[Table]:
    """Read a spreadsheet's id `12.0` as `12` if only another file has `12`."""
    ids_by_table = [table[role].values if role in table.columns else [] for table in tables]
    if sum(map(bool, ids_by_table)) < 2:
        return tables
    known, reconciled = set().union(*ids_by_table), []
    for table, values in zip(tables, ids_by_table, strict=True):
        decimal_ids = {
            v: m[1] for v in values if v[-1] == "0" and (m := _INTEGER_WITH_DECIMALS.fullmatch(v))
        }
        integer_ids = set(decimal_ids.values())
        if integer_ids & known and integer_ids.isdisjoint(values):
            log.warning(
                "%s spells %s ids as a spreadsheet does: %r is read as %r.",
                table.source,
                role,
                *next(iter(decimal_ids.items())),
            )
            column = Column.encode(table[role].codes, [decimal_ids.get(v, v) for v in values])
            table = replace(table, columns=table.columns | {role: column})
        reconciled.append(table)
    return reconciled


def _add_given_splits(source_files: SourceFiles, options: DataOptions) -> SourceFiles:
    """Add the files of the `valid` and `test` options, and check that they can apply."""
    given: dict[str, Path | None] = {"valid": options.valid, "test": options.test}
    interactions = {split: file_at(path.expanduser()) for split, path in given.items() if path}
    if interactions and source_files.by_category:
        raise InputError(
            f"--valid and --test cannot apply to {source_files.source}. Name a train file."
        )
    source_files = replace(source_files, interactions=source_files.interactions | interactions)
    if len(source_files.interactions) > 1 and not source_files.by_category:
        if "test" not in source_files.interactions:
            raise InputError("--valid needs --test. For one held-out file, give it as --test.")
        if options.split == "time":
            raise InputError(f"{source_files.source} is already split. Leave out --split time.")
    return source_files


def _read_interactions(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None"
) -> tuple[list[Table], "TableSource | None"]:
    """Return the interaction tables, and the items file if it has to be read for the groups.

    A group column in the interactions takes precedence over an items file found next to them.
    """
    requested = {"user": options.user_col, "item": options.item_col}
    if options.min_rating is not None:
        requested["rating"] = options.rating_col
    if options.split == "time":
        requested["time"] = options.time_col
    first, *others = source_files.interactions.values()
    tables = []
    if items is None and not (options.head_share or source_files.by_category):
        try:
            tables.append(read_table(first, requested | {"group": options.group_col}, options))
        except MissingColumnError as error:
            if error.role != "group" or source_files.items is None:
                raise
            items = source_files.items
    tables = tables or [read_table(first, requested, options)]
    for table_source in others:
        try:
            grouped = {"group": options.group_col} if "group" in tables[0].columns else {}
            tables.append(read_table(table_source, requested | grouped, options))
        except MissingColumnError as error:
            if error.role != "group":
                raise
            tables.append(read_table(table_source, requested, options))
    return tables, items


def _labels(source_files: SourceFiles, tables: list[Table]) -> Labels:
    if source_files.by_category:
        labels: Labels = defaultdict(frozenset)
        for category, table in zip(source_files.interactions, tables, strict=True):
            for item in table["item"].values:
                labels[item] |= {category}
        return dict(labels)
    grouped = [table for table in tables if "group" in table.columns]
    items, groups = (Column.concatenate([t[role] for t in grouped]) for role in ("item", "group"))
    return read_labels(items, groups, RowLocations(grouped))


def read_user_files(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None" = None
) -> RawInteractions:
    """Read the columns that `options` requires. `items`, if given, replaces `options.items`."""
    source_files = _add_given_splits(source_files, options)
    if items is None and options.items:
        items = file_at(options.items.expanduser())
    if items is not None and options.head_share:
        raise InputError("--items and --head-share both give groups. Leave one out.")
    tables, items = _read_interactions(source_files, options, items)
    count = len(tables)
    if items is not None:
        requested = {"item": options.item_col, "group": options.group_col}
        tables.append(read_table(items, requested, options))
        source_files = replace(
            source_files,
            by_category=False,
            interactions={} if source_files.by_category else source_files.interactions,
        )
    for table in tables:
        reject_rounded_ids(table)
    tables = _reconcile_ids(_reconcile_ids(tables, "user"), "item")
    labels = {} if options.head_share else _labels(source_files, tables)
    label_source, tables = tables[-1 if items is not None else 0].source, tables[:count]

    ratings = times = splits = None
    if options.min_rating is not None:
        ratings = np.concatenate([read_ratings(table) for table in tables])
    if options.split == "time":
        times = np.concatenate([read_times(table, options.time_format) for table in tables])
    if "test" in source_files.interactions and not source_files.by_category:
        split_labels = np.array(
            [SPLITS.index(split) for split in source_files.interactions], np.int8
        )
        splits = np.repeat(split_labels, [len(table.lines) for table in tables])
    users, ids = (Column.concatenate([t[role] for t in tables]) for role in ("user", "item"))
    _warn_of_look_alike_ids(users, "user")
    _warn_of_look_alike_ids(ids, "item")
    return RawInteractions(
        name=source_files.name,
        source=source_files.source,
        users=users,
        items=ids,
        labels=labels,
        min_count=source_files.min_count,
        label_source=label_source,
        locations=RowLocations(tables),
        ratings=ratings,
        times=times,
        splits=splits,
    )
