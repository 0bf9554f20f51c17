"""Read the items that a filter allows or denies, from a file, a DataFrame or a list."""

import logging
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fairneg.data.options import DataOptions
from fairneg.data.readers.archives import File, file_at
from fairneg.data.readers.column_names import MissingColumnError, matching_columns
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.sources.ids import with_exact_ids
from fairneg.data.table import LIST_SEPARATOR, EmptyTableError, Table
from fairneg.errors import InputError, argument
from fairneg.serving.recommender import as_id, listed_in

log = logging.getLogger(__name__)

ItemList: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Iterable[str | int]
# The data options that bear on such a list.
ITEM_LIST_OPTIONS = ("item_col", "encoding")


def read_bare_list(source: File, options: DataOptions, knows: Callable[[str], bool]) -> Table:
    """Read a file that has an item on each line, or one JSON list of them."""
    if listed := listed_in(source.read().decode("utf-8-sig", errors="replace")):
        return read_table(pd.DataFrame({"item": listed}), {"item": None}, DataOptions())
    one_column = options.model_copy(update={"items_columns": ("item",)})
    table = read_table(source, {"item": None}, one_column)
    # Any text has lines. Only the model can tell that they are items, and not rows of a table.
    unknown = [item for item in table["item"].values if not knows(item)]
    has_fields = len(table.header) > 1 or re.search(r"[,;|\s]", "".join(unknown))
    if has_fields or unknown == table["item"].values:
        raise InputError("It is not a list of items.")
    return table


def _item_table(source: TableSource, options: DataOptions, knows: Callable[[str], bool]) -> Table:
    try:
        return read_table(source, {"item": options.item_col}, options)
    except InputError as error:
        if isinstance(source, File):
            with suppress(InputError):
                return read_bare_list(source, options, knows)
        if not isinstance(error, MissingColumnError):
            raise
        raise InputError(
            f"{error.location}: there is no item column. Add the header item, or name the column "
            f"with {argument('item_col')}."
        ) from None


def read_item_list(
    name: str, items: ItemList, options: DataOptions, knows: Callable[[str], bool]
) -> list[str]:
    """Return the IDs of a list of items.

    Args:
        name: The argument that gave the list.
        items: A file or a DataFrame with an item column, a file of bare IDs, or the IDs.
        options: How to read a table.
        knows: Whether the model knows an item.
    """
    if not isinstance(items, str | os.PathLike | pd.DataFrame):
        if isinstance(items, bytes) or not isinstance(items, Iterable):
            raise InputError(
                f"{argument(name)} cannot be {items!r:.60}. Give a file, a DataFrame or a list of "
                "items."
            )
        try:
            return list(map(as_id, items))
        except ValueError as error:
            raise InputError(f"{argument(name)}: {error}") from None
    source = items if isinstance(items, pd.DataFrame) else file_at(Path(items).expanduser())
    try:
        table = with_exact_ids(_item_table(source, options, knows))
    except EmptyTableError:
        if isinstance(source, File) and not source.parts and not source.read().strip():
            raise  # A failed export leaves such a file, and denied items would then be listed.
        log.warning("The table of %s has no items.", argument(name))
        return []
    others = [column for column in table.header if column != table.names["item"]]
    if users := matching_columns(others, "user", dict.fromkeys(("user", "item"))):
        raise InputError(
            f"{table.source} has the user column {others[users[0]]!r}, but {argument(name)} holds "
            "for all users. Remove that column."
        )
    return [item for cell in table["item"].values for item in cell.split(LIST_SEPARATOR)]
