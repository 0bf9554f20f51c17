"""Read the interactions of the users that a model is to recommend to."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fairneg.data.options import DataOptions, merge_options
from fairneg.data.readers.archives import File, file_at
from fairneg.data.readers.column_names import HistoryColumns, MissingColumnError, matching_columns
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.readers.ratings_and_times import read_ratings
from fairneg.data.sources.ids import (
    check_for_missing_ids,
    warn_of_look_alike_ids,
    with_exact_ids,
    with_one_spelling,
)
from fairneg.data.sources.user_files import warn_of_negatives
from fairneg.data.table import LIST_SEPARATOR, EmptyTableError, Table
from fairneg.errors import InputError, argument
from fairneg.serving.item_lists import read_bare_list
from fairneg.serving.recommender import HISTORY_OPTIONS, Row, as_id
from fairneg.settings.config_errors import SettingValues

log = logging.getLogger(__name__)

Items: TypeAlias = Iterable[str | int] | Mapping[str | int, float]
History: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str | int, Items] | Items
# Each user's rows. Those of a history that names no user are under None.
Histories: TypeAlias = dict[str | None, list[Row]]


def _rows_of(items: Any) -> list[Row]:
    """Return the rows of a list of items, or of a dict from items to their ratings."""
    if isinstance(items, Mapping):
        ratings = np.array(list(items.values()), float).tolist()
        return [Row(as_id(item), rating) for item, rating in zip(items, ratings, strict=True)]
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise ValueError(f"{items!r:.60} is not a list.")
    return [Row(item) for item in map(as_id, items) if item]


def _read_roles(
    source: TableSource, given: DataOptions, options: DataOptions, has_user: bool = True
) -> Table:
    """Read a table. A column that only the model's options ask for may be absent."""
    requested = HistoryColumns(item=options.item_col)
    if has_user:
        requested = HistoryColumns(user=options.user_col, **requested)
    if options.min_rating is not None:
        requested["rating"] = options.rating_col
    while True:
        try:
            return read_table(source, requested, options)
        except MissingColumnError as error:
            role = error.role
            if getattr(given, f"{role}_col"):
                raise
            if role == "rating":  # A column of another name may be on another scale.
                del requested[role]
            elif requested[role] is None:
                raise
            else:
                requested[role] = None


def _read_without_users(source: TableSource, given: DataOptions, options: DataOptions) -> Table:
    """Read a table of one user's items. No column of it may be one that could tell users apart."""
    named = options.model_copy(update={"items_columns": given.columns})
    table = _read_roles(source, given, named, has_user=False)
    others = [name for name in table.header if name and name not in table.names.values()]
    for role in ("rating", "time", "label", "group"):
        found = matching_columns(others, role, {role: None})
        others = [name for at, name in enumerate(others) if at not in found]
    if others:
        raise InputError(f"{others[0]!r} may be the user column.")
    return table


def _has_header(source: TableSource, options: DataOptions) -> bool:
    """Return whether a table names its item column, and so needs no `columns`."""
    try:
        return bool(read_table(source, HistoryColumns(item=options.item_col), options))
    except InputError:
        return False


def _read(
    source: TableSource, given: DataOptions, options: DataOptions, knows: Callable[[str], bool]
) -> Table:
    """Read rows of user and item, or else one user's items. If neither fits, blame the first."""
    if options.columns and not given.columns and _has_header(source, options):
        options = options.model_copy(update={"columns": None})
    try:
        return _read_roles(source, given, options)
    except InputError as error:
        if given.user_col:
            raise
        with suppress(InputError):
            return _read_without_users(source, given, options)
        if isinstance(source, File):
            with suppress(InputError):
                return read_bare_list(source, options, knows)
        if isinstance(error, MissingColumnError) and error.role == "user":
            hint = "For one user's history, keep only the columns item and, if any, rating."
            raise InputError(f"{error} {hint}") from None
        raise


def _histories_in(table: Table) -> Histories:
    users, items = table.columns.get("user"), table.columns.get("history") or table["item"]
    if users is None:
        log.info("%s has no user column, so it is read as one user's history.", table.source)
    else:
        check_for_missing_ids(table)
        users = with_one_spelling([table], "user")[0]["user"]
        warn_of_look_alike_ids(users, "user")
    ratings = read_ratings(table).tolist() if "rating" in table.texts else [None] * len(items)
    histories: Histories = {}
    for row, rating in enumerate(ratings):
        listed = (Row(item, rating) for item in items[row].split(LIST_SEPARATOR) if item)
        histories.setdefault(None if users is None else users[row], []).extend(listed)
    return histories


def _from_python(history: Any) -> Histories:
    if not isinstance(history, Iterable):
        raise InputError(
            f"The history cannot be a {type(history).__name__}. Give a file, a DataFrame, a list "
            "of items, or a dict from each user to such a list."
        )
    histories: Histories = {}
    try:
        if not isinstance(history, Mapping):
            return {None: _rows_of(history)}
        for user, items in history.items():
            histories.setdefault(as_id(user), []).extend(_rows_of(items))
    except (TypeError, ValueError) as error:
        raise InputError(
            f'{str(error).rstrip(".")}. Each user needs a list of items, as in {{"ann": ["007"]}}, '
            'or their ratings, as in {"ann": {"007": 5}}.'
        ) from None
    return histories


def read_histories(
    history: History,
    given: SettingValues,
    of_model: Mapping[str, Any],
    knows: Callable[[str], bool],
) -> tuple[Histories, float | None]:
    """Return each user's rows, in the order of their first ones, and the minimum rating, if any.

    Args:
        history: As for `Model.recommend`.
        given: The caller's data options.
        of_model: Those that the model's training data was read with. They are the defaults.
        knows: Whether the model knows an item.
    """
    options = merge_options(None, {**of_model, **given})
    options.require_only(HISTORY_OPTIONS, "a history", "Leave that out.")
    explicit = DataOptions.model_construct(**{name: getattr(options, name) for name in given})
    if isinstance(history, str | os.PathLike | pd.DataFrame):
        is_frame = isinstance(history, pd.DataFrame)
        source = history if is_frame else file_at(Path(history).expanduser())
        try:
            table = with_exact_ids(_read(source, explicit, options, knows))
        except EmptyTableError:
            return {}, None
        warn_of_negatives(table)
        histories = _histories_in(table)
    else:
        histories = _from_python(history)
    rows = [row for listed in histories.values() for row in listed]
    if options.min_rating is not None and rows and all(row.rating is None for row in rows):
        lack = f"no column {options.rating_col!r}" if options.rating_col else "no ratings"
        if "min_rating" in given:
            raise InputError(
                f"The history has {lack} for {argument('min_rating')}. Name them with "
                f"{argument('rating_col')}."
            )
        log.warning(
            "The model learned only from ratings of %g or more. The history has %s, so all its "
            "items count as liked.",
            *(options.min_rating, lack),
        )
    return histories, options.min_rating
