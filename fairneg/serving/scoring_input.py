"""Turn the table that MLflow makes of a scoring request, in any of its forms, into requests.

The source of this module is copied into the MLflow model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from fairneg.serving.item_filter import FILTER_NAMES
from fairneg.serving.recommender import Recommender, Request, Row, as_id, listed_in

ITEM_COLUMNS = ("history", "item")
# The default of the params `allow` and `deny`. It cannot be None, and an empty list allows nothing.
NO_FILTER = [""]


@dataclass
class _Asked:
    """What some rows ask for: a user's list, from any history, under any `allow` and `deny`."""

    user: str
    history: list[Row] | None = None
    filters: dict[str, list[str]] = field(default_factory=dict)


def _is_blank(cell: Any) -> bool:
    return not is_list_like(cell) and (pd.isna(cell) or not str(cell).strip())


def _is_null_as_text(cell: Any, knows: Callable[[str], bool]) -> bool:
    return isinstance(cell, str) and cell == "None" and not knows(cell)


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

    A row with a list is a request of its own, and one user's rows with single items are one
    together; beside a single item of a history, a filter may also be a list. A request without a
    history asks for a user of the model. Any `user_group` holds for all of its user's rows.
    """
    if table.empty and len(table.columns) > 1:
        raise ValueError("The request has no rows. Send an empty list as dataframe_records.")
    asked: list[_Asked] = []
    by_user: dict[str, _Asked] = {}
    knows = recommender.knows
    groups: dict[str, str] = {}
    for record in _records(table):
        if not (user := as_id(record["user"])):
            raise ValueError("A row has no user. Give each row one.")
        cells = [record[name] for name in ITEM_COLUMNS if not _is_blank(record.get(name))]
        if len(cells) > 1:
            raise ValueError(f"The user {user!r} has both a history and an item. Give either.")
        if not _is_blank(group := record.get("user_group")) and group != "None":
            groups[user] = as_id(group)
        filters = {
            name: (_as_list(cell, knows), cell)
            for name in FILTER_NAMES
            if not _is_blank(cell := record.get(name)) and not _is_null_as_text(cell, knows)
        }
        items, rating = _as_list(cells[0], knows) if cells else None, record.get("rating")
        lists = [items] if cells else [listed for listed, _ in filters.values()]
        if not lists or any(listed is not None for listed in lists):
            asked.append(request := _Asked(user))
        elif user in by_user:
            request = by_user[user]
        else:
            asked.append(request := by_user.setdefault(user, _Asked(user)))
        if items is not None:
            ratings = None if _is_blank(rating) else _as_list(rating) or [rating][: len(items)]
            request.history = _rows(items, ratings)
        elif cells:
            request.history = request.history or []
            request.history += _rows(cells, [rating] if "rating" in record else None)
        for name, (listed, cell) in filters.items():
            request.filters.setdefault(name, []).extend(
                map(as_id, [cell] if listed is None else listed)
            )
    return [
        (
            Request(each.user)
            if each.history is None
            else recommender.with_history(each.user, each.history, min_rating)
        )._replace(group=groups.get(each.user), item_filter=recommender.item_filter(**each.filters))
        for each in asked
    ]
