"""Match column names to roles: user, item, group, user group, rating and time."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from fairneg.data.options import flag
from fairneg.errors import InputError, suggest

_USUAL_NAMES = {
    "user": ("user", "customer", "reviewer", "member", "visitor", "client", "u"),
    "item": ("item", "movie", "product", "asin", "sku", "book", "article", "track", "song", "i"),
    "group": ("group", "groups", "genre", "genres", "category", "categories", "itemgroup"),
    "user_group": ("group", "groups", "usergroup", "segment", "cohort"),
    "rating": ("rating", "ratings", "overall", "stars", "score"),
    "time": ("time", "timestamp", "unixreviewtime"),
}
# Used only if no usual name is present: next to `user_id`, `username` is not the user column.
_FALLBACK_NAMES = {
    "user": ("username", "users"),
    "item": ("items", "parentasin", "isbn"),
    "group": (
        *("groupname", "categoryname", "genrename", "itemcategory", "productcategory"),
        *("maincategory", "class"),
    ),
    "user_group": ("gender", "sex"),
    "rating": ("starrating", "bookrating", "value"),
    "time": ("date", "datetime", "ts", "eventtime", "createdat"),
}

RequestedColumns = Mapping[str, str | None]
"""The roles to read, each with the column name that the user gave, or None to detect it."""


def is_interactions(requested: RequestedColumns) -> bool:
    """Return whether a table is read for interactions, rather than for items or users."""
    return "user" in requested and "item" in requested


def _flag(role: str) -> str:
    return flag(f"{role}_col")


class MissingColumnError(InputError):
    """A table has no column for `role`."""

    def __init__(
        self, location: str, header: Sequence[str], role: str, requested: RequestedColumns
    ) -> None:
        given = requested[role]
        named = f"no column is named {given!r}. {suggest(given, header)}"
        super().__init__(
            f"{location}: {_missing_message(header, role, requested) if given is None else named}"
        )
        self.role = role


def _normalize(name: str) -> str:
    name = re.sub(r":(token|float)(_seq)?$", "", name)  # RecBole adds a type to each name.
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def matching_columns(header: Sequence[str], role: str, requested: RequestedColumns) -> list[int]:
    """Return the indices of the columns whose names match `role`."""
    names = [_normalize(name) for name in header]
    given = requested[role]
    if given is not None:
        exact = [index for index, name in enumerate(header) if name == given]
        found = exact or [
            index for index, name in enumerate(names) if name and name == _normalize(given)
        ]
        # An id's flag applies to all files, but one of items or users may use a usual name instead.
        if found or role not in ("user", "item") or is_interactions(requested):
            return found
    taken = {_normalize(name) for other, name in requested.items() if name and other != role}
    usual = {stem + end for stem in _USUAL_NAMES[role] for end in ("", "id")}
    bare_id = ("id",) if role in ("user", "item") and not is_interactions(requested) else ()
    for known in (usual, _FALLBACK_NAMES[role], bare_id):
        if found := [
            index for index, name in enumerate(names) if name in known and name not in taken
        ]:
            return found
    if role == "user_group" and len(header) == 2:  # Any name will do for the only other column.
        return [1 - index for index in matching_columns(header, "user", requested)[:1]]
    return []


def find_columns(
    header: Sequence[str], requested: RequestedColumns, location: str
) -> dict[str, int]:
    """Return the index of each requested column. Reject a missing or ambiguous column."""
    positions: dict[str, int] = {}
    for role in requested:
        found = matching_columns(header, role, requested)
        if len(found) > 1:
            names = " and ".join(repr(header[index]) for index in found)
            same = len({header[index] for index in found}) == 1
            fix = "Rename one of them." if same else f"Choose one with {_flag(role)}."
            raise InputError(
                f"{location}: {names} could each be the {role.replace('_', ' ')} column. {fix}"
            )
        if not found:
            raise MissingColumnError(location, header, role, requested)
        if found[0] in positions.values():
            raise InputError(
                f"{location}: {header[found[0]]!r} is named for two roles. "
                f"Choose another column with {_flag(role)}."
            )
        positions[role] = found[0]
    return positions


def _missing_message(header: Sequence[str], role: str, requested: RequestedColumns) -> str:
    listed = ", ".join(repr(name[:40]) for name in header[:20])
    fix = f"Name it with {_flag(role)}"
    if not any(matching_columns(header, other, requested) for other in requested):
        fix += f", or add a header line such as {','.join(requested)}"
        if is_interactions(requested):
            fix += ", or list the columns with --columns"
    elif role == "group" and "user" in requested:
        fix += ", or give a file of items and their groups with --items, or group by popularity"
        fix += " with --head-share 0.2"
    return f"no {role.replace('_', ' ')} column among {listed}. {fix}."
