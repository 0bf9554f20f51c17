"""Read the files of a data set into raw interactions, with each item's groups."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from fairneg.data.options import DataOptions, needs_option
from fairneg.data.preprocessing.group_cells import split_cells
from fairneg.data.preprocessing.groups import Labels, read_labels
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.split import SPLITS
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.column_names import MissingColumnError, OptionalGroup, normalize
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.readers.ratings_and_times import count_negatives, read_ratings, read_times
from fairneg.data.sources.discovery import SourceFiles
from fairneg.data.sources.ids import (
    check_for_missing_ids,
    reconcile_ids,
    warn_of_look_alike_ids,
    with_exact_ids,
    with_one_spelling,
)
from fairneg.data.table import Column, RowLocations, Table
from fairneg.errors import InputError, argument

log = logging.getLogger(__name__)


def _add_given_splits(source_files: SourceFiles, options: DataOptions) -> SourceFiles:
    """Add the files of the `valid` and `test` options, and check that they can apply."""
    given: dict[str, Path | None] = {"valid": options.valid, "test": options.test}
    interactions = {split: file_at(path.expanduser()) for split, path in given.items() if path}
    if interactions and source_files.by_category:
        raise InputError(
            f"{argument('valid')} and {argument('test')} cannot apply to {source_files.source}. "
            "Name a train file."
        )
    source_files = replace(source_files, interactions=source_files.interactions | interactions)
    if len(source_files.interactions) > 1 and not source_files.by_category:
        if "test" not in source_files.interactions:
            raise InputError(
                f"{argument('valid')} needs {argument('test')}. For one held-out file, give it as "
                f"{argument('test')}."
            )
        if options.split == "time":
            raise InputError(
                f"{source_files.source} is already split. Leave out {argument('split', 'time')}."
            )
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
            kind = dict if source_files.items is None else OptionalGroup
            tables.append(read_table(first, kind(requested, group=options.group_col), options))
        except MissingColumnError as error:
            if error.role != "group" or source_files.items is None:
                raise
            items = source_files.items
    tables = tables or [read_table(first, requested, options)]
    for table_source in others:
        try:
            grouped = {"group": options.group_col} if "group" in tables[0].columns else {}
            tables.append(read_table(table_source, requested | grouped, options, tables[0]))
        except MissingColumnError as error:
            if error.role != "group":
                raise
            tables.append(read_table(table_source, requested, options, tables[0]))
    return tables, items


def _read_joined(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None"
) -> tuple[list[Table], Table | None]:
    """Return the interaction tables and any table of items, by an item column that both have."""
    tables, items = _read_interactions(source_files, options, items)
    if items is None:
        if options.items_columns:
            raise needs_option("items_columns", argument("items"))
        return tables, None
    catalogue = read_table(items, {"item": options.item_col, "group": options.group_col}, options)
    ours, theirs = (table.names["item"] for table in (tables[0], catalogue))
    if options.item_col is None and normalize(ours) != normalize(theirs):
        for name, other in ((ours, catalogue), (theirs, tables[0])):
            if normalize(name) != "id" and normalize(name) in map(normalize, other.header):
                log.warning("Both files have the column %r, so they are read again by it.", name)
                shared = options.model_copy(update={"item_col": name})
                return _read_joined(source_files, shared, items)
    return tables, catalogue


def warn_of_negatives(table: Table) -> None:
    """Warn if a column marks some rows as not clicked."""
    if count := count_negatives(table):
        column = (name := table.names["label"]).partition(":")[0]
        fix = f"To drop them, give {argument('rating_col', column)} {argument('min_rating', 1)}."
        log.warning(
            "%s: %s rows are 0 or false in %r, and count as interactions all the same. %s",
            *(table.source, f"{count:,}", name, fix),
        )


def _has_row_per_group(users: Column, items: Column, cells: Column) -> bool:
    """Return whether each interaction has a row for every group of its item, as a join gives."""
    triples = np.unique(np.column_stack([users.codes, items.codes, cells.codes]), axis=0)
    groups_per_item = np.bincount(np.unique(triples[:, 1:], axis=0)[:, 0])
    return len(triples) == groups_per_item[np.unique(triples[:, :2], axis=0)[:, 1]].sum()


def _labels(source_files: SourceFiles, tables: list[Table], options: DataOptions) -> Labels:
    if source_files.by_category:
        labels: Labels = defaultdict(tuple)
        for category, table in zip(source_files.interactions, tables, strict=True):
            for item in table["item"].values:
                labels[item] += (category,)
        return dict(labels)
    grouped = [table for table in tables if "group" in table.columns]
    items, cells = (Column.concatenate([t[role] for t in grouped]) for role in ("item", "group"))
    groups = split_cells(
        cells.values,
        options.group_separator,
        options.groups or (),
        options.missing_values,
        grouped[0].source,
    )
    fix = (
        "Give it one group, or several as A|B, or say which counts with "
        f"{argument('several_groups')}."
    )
    adds_up = options.several_groups or "user" not in grouped[0].columns
    locations = RowLocations(grouped)
    try:
        return read_labels(items, cells, groups, locations, "item", None if adds_up else fix)
    except InputError:
        if not _has_row_per_group(Column.concatenate([t["user"] for t in grouped]), items, cells):
            raise
        return read_labels(items, cells, groups, locations, "item", None)


def read_user_files(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None" = None
) -> RawInteractions:
    """Read the columns that `options` requires. `items`, if given, replaces `options.items`."""
    source_files = _add_given_splits(source_files, options)
    if items is None and options.items:
        items = file_at(options.items.expanduser())
    if items is not None and options.head_share:
        raise InputError(
            f"{argument('items')} and {argument('head_share')} both give groups. Leave one out."
        )
    tables, catalogue = _read_joined(source_files, options, items)
    count = len(tables)
    for table in tables:
        check_for_missing_ids(table)
        warn_of_negatives(table)
    tables = with_one_spelling(with_one_spelling(tables, "user"), "item")
    if catalogue is not None:
        tables += with_one_spelling([catalogue], "item")
        if source_files.by_category:
            source_files = replace(source_files, by_category=False, interactions={})
    tables = reconcile_ids(reconcile_ids(list(map(with_exact_ids, tables)), "user"), "item")
    labels = {} if options.head_share else _labels(source_files, tables, options)
    listed = () if catalogue is None else tables[-1]["item"].values
    label_source, tables = tables[0 if catalogue is None else -1].source, tables[:count]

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
    warn_of_look_alike_ids(users, "user")
    warn_of_look_alike_ids(ids, "item")
    return RawInteractions(
        name=source_files.name,
        source=source_files.source,
        users=users,
        items=ids,
        labels=labels,
        min_count=source_files.min_count,
        label_source=label_source,
        catalogue=listed,
        locations=RowLocations(tables),
        ratings=ratings,
        times=times,
        splits=splits,
    )
