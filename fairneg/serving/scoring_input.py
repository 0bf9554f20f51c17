"""Turn the table that MLflow makes of a scoring request, in any of its forms, into requests.

The source of this module is copied into the MLflow model.
"""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from fairneg.serving.recommender import Recommender, Request, Row, as_id, listed_in

ITEM_COLUMNS = ("history", "item")


def _is_blank(cell: Any) -> bool:
    return not is_list_like(cell) and (pd.isna(cell) or not str(cell).strip())


def _as_list(cell: Any, knows: Callable[[str], bool] = lambda _: False) -> list[Any] | None:
    """Return a cell's list, which CSV holds as text, or None if the cell is a single value."""
    if isinstance(cell, str):
        return None if knows(cell) else listed_in(cell)
    return list(cell) if is_list_like(cell) and not isinstance(cell, dict) else None


def _records(table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield the rows. MLflow makes a single one of a dict whose values are lists of strings."""
    for cells in zip(*(column.tolist() for _, column in table.items()), strict=True):
        record = dict(zip(table, cells, strict=True))
        if isinstance(record["user"], list):
            yield from _records(pd.DataFrame(record))
        else:
            yield record


def _rows(items: list[Any], ratings: list[Any] | None) -> list[Row]:
    if ratings is None:
        return [Row(item) for item in map(as_id, items) if item]
    if len(ratings) != len(items):
        raise ValueError(f"There are {len(ratings)} ratings for {len(items)} items. Give one each.")
    try:  # In some forms, MLflow has already turned a null into text.
        numbers = [float("nan" if _is_blank(r) or r == "None" else r) for r in ratings]
    except (TypeError, ValueError):
        raise ValueError(f"The ratings cannot be {ratings[:5]}. Give numbers.") from None
    return [Row(*pair) for pair in zip(map(as_id, items), numbers, strict=True) if pair[0]]


def requests_in(
    table: pd.DataFrame, recommender: Recommender, min_rating: float | None
) -> list[Request]:
    """Return a table's requests, or raise ValueError with a message for the caller.

    A row with a list of items is a request of its own, and one user's rows with single items are
    one together. A row without items asks for a user of the model.
    """
    if table.empty and len(table.columns) > 1:
        raise ValueError("The request has no rows. Send an empty history as dataframe_records.")
    asked: list[tuple[str, list[Row] | None]] = []
    by_user: dict[str, list[Row]] = {}
    for record in _records(table):
        if not (user := as_id(record["user"])):
            raise ValueError("A row has no user. Give each row one.")
        cells = [record[name] for name in ITEM_COLUMNS if not _is_blank(record.get(name))]
        if len(cells) > 1:
            raise ValueError(f"The user {user!r} has both a history and an item. Give either.")
        rating = record.get("rating")
        if not cells:
            asked.append((user, None))
        elif (items := _as_list(cells[0], recommender.knows)) is not None:
            ratings = None if _is_blank(rating) else _as_list(rating) or [rating][: len(items)]
            asked.append((user, _rows(items, ratings)))
        else:
            if user not in by_user:
                asked.append((user, by_user.setdefault(user, [])))
            by_user[user] += _rows(cells, [rating] if "rating" in record else None)
    return [
        Request(user) if rows is None else recommender.with_history(user, rows, min_rating)
        for user, rows in asked
    ]
