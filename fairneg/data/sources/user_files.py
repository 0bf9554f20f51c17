"""Read the files of a data set into raw interactions, with each item's groups."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fairneg.data.events import MAX_WEIGHT, MIN_WEIGHT, TIME
from fairneg.data.options import DataOptions, needs_option
from fairneg.data.preprocessing.group_cells import split_cells
from fairneg.data.preprocessing.groups import Labels, read_labels
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.split import SPLITS
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.column_names import (
    MissingColumnError,
    OptionalGroup,
    matching_columns,
    normalize,
)
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.readers.ratings_and_times import (
    count_negatives,
    has_unused_times,
    read_ratings,
    read_times,
    read_weights,
)
from fairneg.data.sources.dates import choose_dates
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
        if options.uses_times:
            raise InputError(
                f"{source_files.source} is already split. Leave out "
                f"{argument('split', options.split)}."
            )
    return source_files


def _column(options: DataOptions) -> str | None:
    assert not isinstance(options.group_col, tuple)  # Attributes are read one at a time.
    return options.group_col


def _weights_are_ratings(options: DataOptions) -> bool:
    """Return whether one column is named for both, since a reader gives it only one role."""
    if options.weight_col is None or options.min_rating is None:
        return False
    return bool(matching_columns([options.weight_col], "rating", {"rating": options.rating_col}))


def _read_interactions(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None"
) -> tuple[list[Table], "TableSource | None"]:
    """Return the interaction tables, and the items file if it has to be read for the groups.

    A group column in the interactions takes precedence over an items file found next to them.
    """
    requested, group_col = {"user": options.user_col, "item": options.item_col}, _column(options)
    if options.min_rating is not None:
        requested["rating"] = options.rating_col
    if options.uses_times:
        requested["time"] = options.time_col
    if _weights_are_ratings(options):
        requested["rating"] = options.weight_col
    elif options.weight_col is not None:
        requested["weight"] = options.weight_col
    first, *others = source_files.interactions.values()
    tables = []
    if items is None and not (options.head_share or source_files.by_category):
        try:
            kind = dict if source_files.items is None else OptionalGroup
            tables.append(read_table(first, kind(requested, group=group_col), options))
        except MissingColumnError as error:
            if error.role != "group" or source_files.items is None:
                raise
            items = source_files.items
    tables = tables or [read_table(first, requested, options)]
    for table_source in others:
        try:
            grouped = {"group": group_col} if "group" in tables[0].columns else {}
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
    catalogue = read_table(items, {"item": options.item_col, "group": _column(options)}, options)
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


def _read_attribute(
    source_files: SourceFiles, options: DataOptions, items: "TableSource | None", is_first: bool
) -> tuple[list[Table], Table | None]:
    """Return the interactions and any table of items, with the groups of one `group_col`."""
    tables, catalogue = _read_joined(source_files, options, items)
    count = len(tables)
    for table in tables if is_first else ():
        check_for_missing_ids(table)
        warn_of_negatives(table)
    tables = with_one_spelling(with_one_spelling(tables, "user"), "item")
    if catalogue is not None:
        tables += with_one_spelling([catalogue], "item")
    tables = reconcile_ids(reconcile_ids(list(map(with_exact_ids, tables)), "user"), "item")
    return tables[:count], None if catalogue is None else tables[-1]


def _labels_by_period(
    source_files: SourceFiles, tables: list[Table], rows: RawInteractions, options: DataOptions
) -> tuple[Labels, Labels]:
    """Return the groups that the training rows name, and those of other items in later rows."""

    def labels_in(mask: NDArray[np.bool_], options: DataOptions) -> Labels:
        masks = np.split(mask, np.cumsum([len(table.lines) for table in tables])[:-1])
        parts = [table.take(np.flatnonzero(m)) for table, m in zip(tables, masks, strict=True)]
        return _labels(source_files, parts, options)

    labels = labels_in(~rows.is_later, options)
    lacks_group = np.array([item not in labels for item in rows.items.values])[rows.items.codes]
    never_refused = options.model_copy(update={"several_groups": "all"})
    return labels, labels_in(rows.is_later & lacks_group, never_refused)


def _with_weights(
    rows: RawInteractions, tables: list[Table], options: DataOptions
) -> RawInteractions:
    """Read the weights, and refuse a bad one in any row that counts."""
    role = "rating" if _weights_are_ratings(options) else "weight"
    weights = np.concatenate(
        [read_weights(replace(table, texts={"weight": table.texts[role]})) for table in tables]
    )
    is_bad = rows.counted(options.min_rating) & ~((weights >= MIN_WEIGHT) & (weights <= MAX_WEIGHT))
    if is_bad.any():
        weight = weights[row := int(is_bad.argmax())]
        problem = "is missing" if np.isnan(weight) else f"{weight:g} is out of range"
        raise InputError(
            f"{rows.location(row)}: the weight {problem}. Give such rows ({is_bad.sum():,}) a "
            f"finite number above 0, or drop them with "
            f"{argument('rating_col', options.weight_col)} {argument('min_rating', 'X')}."
        )
    return replace(rows, weights=weights)


def _with_dates(rows: RawInteractions, options: DataOptions) -> RawInteractions:
    pairs = rows.events(options.min_rating).merged()
    if not len(pairs):
        raise InputError(f"No row of {rows.source} with a time reaches the rating. Lower it.")
    dates = choose_dates(pairs.values[TIME][pairs.is_first], options, rows.source)
    return replace(rows, dates=dates)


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
    columns = options.group_col if isinstance(options.group_col, tuple) else [options.group_col]
    rows = None
    for column in columns:
        of_column = options.model_copy(update={"group_col": column})
        tables, catalogue = _read_attribute(source_files, of_column, items, rows is None)
        rows = rows or _unlabelled(source_files, tables, catalogue, options)
        later: Labels = {}
        if options.head_share:
            labels: Labels = {}
        elif catalogue is not None:
            labels = _labels(replace(source_files, by_category=False), [catalogue], options)
        elif rows.dates:
            labels, later = _labels_by_period(source_files, tables, rows, options)
        else:
            labels = _labels(source_files, tables, options)
        rows.labels[column or ""], rows.later_labels[column or ""] = labels, later
    assert rows is not None
    return rows


def _unlabelled(
    source_files: SourceFiles, tables: list[Table], catalogue: Table | None, options: DataOptions
) -> RawInteractions:
    """Return the rows of the tables, with all but their groups."""
    listed = () if catalogue is None else catalogue["item"].values
    label_source = (catalogue or tables[0]).source

    ratings = times = splits = None
    if options.min_rating is not None:
        ratings = np.concatenate([read_ratings(table) for table in tables])
    if options.uses_times:
        times = np.concatenate([read_times(table, options.time_format) for table in tables])
    if "test" in source_files.interactions and not source_files.by_category:
        split_labels = np.array(
            [SPLITS.index(split) for split in source_files.interactions], np.int8
        )
        splits = np.repeat(split_labels, [len(table.lines) for table in tables])
    users, ids = (Column.concatenate([t[role] for t in tables]) for role in ("user", "item"))
    warn_of_look_alike_ids(users, "user")
    warn_of_look_alike_ids(ids, "item")
    is_ignored = options.split is None and splits is None and has_unused_times(tables[0])
    rows = RawInteractions(
        name=source_files.name,
        source=source_files.source,
        users=users,
        items=ids,
        labels={},
        min_count=source_files.min_count,
        label_source=label_source,
        catalogue=listed,
        locations=RowLocations(tables),
        ratings=ratings,
        times=times,
        splits=splits,
        ignored_times=tables[0].names["unused_time"] if is_ignored else None,
    )
    rows = rows if options.weight_col is None else _with_weights(rows, tables, options)
    return _with_dates(rows, options) if options.split == "date" else rows
