"""Read a bundle of files into rows, with each item's groups."""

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
from fairneg.data.readers.detect import Part, read_table
from fairneg.data.readers.ratings_and_times import read_ratings, read_times
from fairneg.data.sources.discovery import SourceFiles
from fairneg.data.table import Column, Table
from fairneg.errors import InputError

log = logging.getLogger(__name__)

_ROUNDED = re.compile(r"-?\d([.,]\d+)?(E|e(?=\+))\+?\d\d")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")


class _Joined(Sequence[str]):
    """The place of each row of several tables in turn."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables, self.starts = tables, [0, *accumulate(len(table.lines) for table in tables)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, row: int) -> str:  # type: ignore[override]
        at = bisect_right(self.starts, row) - 1
        return self.tables[at].place(row - self.starts[at])


def _require_whole_ids(table: Table) -> None:
    """A spreadsheet rounds long ids, and so makes many users one."""
    for role in ("user", "item"):
        values = table[role].values if role in table.columns else []
        for code, value in enumerate(values):
            if "+" in value and _ROUNDED.fullmatch(value):
                raise InputError(
                    f"{table.place(int((table[role].codes == code).argmax()))}: the {role} id "
                    f"{value!r} is a rounded number, and its digits are lost. Export the column "
                    "again, as text."
                )


def _warn_of_twins(ids: Column, role: str) -> None:
    """Ids are never merged, but two that a reader could not tell apart deserve a word."""
    known = None
    for value in ids.values:
        if value.isascii() and not (value[-1] == "0" and _WHOLE.fullmatch(value)):
            continue
        known = known or set(ids.values)
        whole = _WHOLE.fullmatch(value)
        twin = whole[1] if whole else unicodedata.normalize("NFC", value).replace("\xa0", " ")
        if twin != value and twin in known:
            log.warning("The %s ids %a and %a are taken to differ.", role, twin, value)
            return


def _agreeing(tables: list[Table], role: str) -> list[Table]:
    """Where one file has a spreadsheet's `12.0` and only another has `12`, read `12`."""
    having = [table[role].values if role in table.columns else [] for table in tables]
    if sum(map(bool, having)) < 2:
        return tables
    known, agreed = set().union(*having), []
    for table, values in zip(tables, having, strict=True):
        pointed = {v: m[1] for v in values if v[-1] == "0" and (m := _WHOLE.fullmatch(v))}
        wholes = set(pointed.values())
        if wholes & known and wholes.isdisjoint(values):
            log.warning(
                "%s spells %s ids as a spreadsheet does: %r is read as %r.",
                *(table.source, role, *next(iter(pointed.items()))),
            )
            column = Column.encode(table[role].codes, [pointed.get(v, v) for v in values])
            table = replace(table, columns=table.columns | {role: column})
        agreed.append(table)
    return agreed


def _with_given(bundle: SourceFiles, options: DataOptions) -> SourceFiles:
    given: dict[str, Path | None] = {"valid": options.valid, "test": options.test}
    parts = {split: file_at(path.expanduser()) for split, path in given.items() if path}
    if parts and bundle.by_category:
        raise InputError(f"--valid and --test cannot apply to {bundle.source}. Name a train file.")
    bundle = replace(bundle, parts=bundle.parts | parts)
    if len(bundle.parts) > 1 and not bundle.by_category:
        if "test" not in bundle.parts:
            raise InputError("--valid needs --test. For one held-out file, give it as --test.")
        if options.split == "time":
            raise InputError(f"{bundle.source} is already split. Leave out --split time.")
    return bundle


def _read_interactions(
    bundle: SourceFiles, options: DataOptions, items: "Part | None"
) -> tuple[list[Table], "Part | None"]:
    """The tables, and the file of items if it is needed. A group column wins over one found."""
    wanted = {"user": options.user_col, "item": options.item_col}
    wanted |= {"rating": options.rating_col} if options.min_rating is not None else {}
    wanted |= {"time": options.time_col} if options.split == "time" else {}
    first, *others = bundle.parts.values()
    tables = []
    if items is None and not (options.head_share or bundle.by_category):
        try:
            tables.append(read_table(first, wanted | {"group": options.group_col}, options))
        except MissingColumnError as error:
            if error.role != "group" or bundle.items is None:
                raise
            items = bundle.items
    tables = tables or [read_table(first, wanted, options)]
    for part in others:
        try:
            grouped = {"group": options.group_col} if "group" in tables[0].columns else {}
            tables.append(read_table(part, wanted | grouped, options))
        except MissingColumnError as error:
            if error.role != "group":
                raise
            tables.append(read_table(part, wanted, options))
    return tables, items


def _labels(bundle: SourceFiles, tables: list[Table]) -> Labels:
    if bundle.by_category:
        labels: Labels = defaultdict(frozenset)
        for category, table in zip(bundle.parts, tables, strict=True):
            for item in table["item"].values:
                labels[item] |= {category}
        return dict(labels)
    grouped = [table for table in tables if "group" in table.columns]
    items, groups = (Column.concatenate([t[role] for t in grouped]) for role in ("item", "group"))
    return read_labels(items, groups, _Joined(grouped))


def read_user_files(
    bundle: SourceFiles, options: DataOptions, items: "Part | None" = None
) -> RawInteractions:
    """Read all that `options` needs. `items` stands in for `options.items`."""
    bundle = _with_given(bundle, options)
    if items is None and options.items:
        items = file_at(options.items.expanduser())
    if items is not None and options.head_share:
        raise InputError("--items and --head-share both give groups. Leave one out.")
    tables, items = _read_interactions(bundle, options, items)
    count = len(tables)
    if items is not None:
        wanted = {"item": options.item_col, "group": options.group_col}
        tables.append(read_table(items, wanted, options))
        bundle = replace(
            bundle, by_category=False, parts={} if bundle.by_category else bundle.parts
        )
    for table in tables:
        _require_whole_ids(table)
    tables = _agreeing(_agreeing(tables, "user"), "item")
    labels = {} if options.head_share else _labels(bundle, tables)
    label_source, tables = tables[-1 if items is not None else 0].source, tables[:count]

    ratings = times = splits = None
    if options.min_rating is not None:
        ratings = np.concatenate([read_ratings(table) for table in tables])
    if options.split == "time":
        times = np.concatenate([read_times(table, options.time_format) for table in tables])
    if "test" in bundle.parts and not bundle.by_category:
        numbers = np.array([SPLITS.index(split) for split in bundle.parts], np.int8)
        splits = np.repeat(numbers, [len(table.lines) for table in tables])
    users, ids = (Column.concatenate([t[role] for t in tables]) for role in ("user", "item"))
    _warn_of_twins(users, "user")
    _warn_of_twins(ids, "item")
    return RawInteractions(
        *(bundle.name, bundle.source, users, ids, labels, bundle.min_count),
        label_source=label_source,
        places=_Joined(tables),
        ratings=ratings,
        times=times,
        splits=splits,
    )
