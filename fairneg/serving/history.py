"""Read the interactions of the users that a model is to recommend to."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from fairneg.data.options import DataOptions
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.column_names import HistoryColumns
from fairneg.data.readers.detect import read_table
from fairneg.data.readers.structured import as_text
from fairneg.data.sources.ids import warn_of_look_alike_ids, with_exact_ids
from fairneg.data.sources.user_files import warn_of_negatives
from fairneg.data.table import EmptyTableError
from fairneg.errors import InputError

History: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str | int, Iterable[str | int]]


def read_histories(history: History, options: DataOptions) -> dict[str, list[str]]:
    """Return each user's item ids, with the users in the order of their first rows."""
    if isinstance(history, Mapping):
        if any(isinstance(i, str) or not isinstance(i, Iterable) for i in history.values()):
            raise InputError('Give each user a list of items, as in {"ann": ["007", "012"]}.')
        return {
            as_text(user).strip(): [as_text(item).strip() for item in items]
            for user, items in history.items()
        }
    if not isinstance(history, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"The history cannot be a {type(history).__name__}. Give a file, a DataFrame, or a "
            "dict from each user to a list of items."
        )
    source = history if isinstance(history, pd.DataFrame) else file_at(Path(history).expanduser())
    requested = HistoryColumns(user=options.user_col, item=options.item_col)
    try:
        table = with_exact_ids(read_table(source, requested, options))
    except EmptyTableError:
        return {}
    warn_of_negatives(table, "Remove the rows that are no interactions.")
    users, items = table["user"], table.columns.get("history") or table["item"]
    warn_of_look_alike_ids(users, "user")
    histories: dict[str, list[str]] = {}
    for user, item in zip(users.codes.tolist(), items.codes.tolist(), strict=True):
        histories.setdefault(users.values[user], []).extend(filter(None, [items.values[item]]))
    return histories
