"""Find the user, item and group columns by their names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from fairneg.errors import InputError, suggest

_USUAL = {
    "user": ("user", "customer", "reviewer", "member", "visitor", "client", "u"),
    "item": ("item", "movie", "product", "asin", "sku", "book", "article", "track", "song", "i"),
    "group": ("group", "groups", "genre", "genres", "category", "categories", "itemgroup"),
    "rating": ("rating", "ratings", "overall", "stars", "score"),
    "time": ("time", "timestamp", "unixreviewtime"),
}
# These count only where no usual name is there: beside `user_id`, `username` is something else.
_FALLBACK = {
    "user": ("username", "users"),
    "item": ("items", "parentasin", "isbn"),
    "group": (
        *("groupname", "categoryname", "genrename", "itemcategory", "productcategory"),
        *("maincategory", "class"),
    ),
    "rating": ("starrating", "bookrating", "value"),
    "time": ("date", "datetime", "ts", "eventtime", "createdat"),
}

Wanted = Mapping[str, str | None]
"""The roles to read, each with the column name that the user gave, or None for a usual one."""


class MissingColumnError(InputError):
    """A table has no column for `role`."""

    def __init__(self, place: str, header: Sequence[str], role: str, wanted: Wanted) -> None:
        given = wanted[role]
        named = f"no column is named {given!r}. {suggest(given, header)}"
        super().__init__(f"{place}: {_missing(header, role, wanted) if given is None else named}")
        self.role = role


def _plain(name: str) -> str:
    name = re.sub(r":(token|float)(_seq)?$", "", name)  # RecBole adds a type to each name.
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def candidates(header: Sequence[str], role: str, wanted: Wanted) -> list[int]:
    """The positions of the columns that could play `role`."""
    names = [_plain(name) for name in header]
    given = wanted[role]
    if given is not None:
        exact = [at for at, name in enumerate(header) if name == given]
        found = exact or [at for at, name in enumerate(names) if name and name == _plain(given)]
        # One --item-col serves two files, and the items file may use a usual name instead.
        if found or role != "item" or "user" in wanted:
            return found
    taken = {_plain(name) for other, name in wanted.items() if name and other != role}
    usual = {stem + end for stem in _USUAL[role] for end in ("", "id")}
    bare_id = ("id",) if role == "item" and "user" not in wanted else ()
    for known in (usual, _FALLBACK[role], bare_id):
        if found := [at for at, name in enumerate(names) if name in known and name not in taken]:
            return found
    return []


def find_columns(header: Sequence[str], wanted: Wanted, place: str) -> dict[str, int]:
    """Return the position of each wanted column; refuse a missing or an ambiguous one."""
    positions: dict[str, int] = {}
    for role in wanted:
        found = candidates(header, role, wanted)
        if len(found) > 1:
            names = " and ".join(repr(header[at]) for at in found)
            same = len({header[at] for at in found}) == 1
            fix = "Rename one of them." if same else f"Choose one with --{role}-col."
            raise InputError(f"{place}: {names} could each be the {role} column. {fix}")
        if not found:
            raise MissingColumnError(place, header, role, wanted)
        if found[0] in positions.values():
            raise InputError(
                f"{place}: {header[found[0]]!r} is named for two roles. "
                f"Choose another column with --{role}-col."
            )
        positions[role] = found[0]
    return positions


def _missing(header: Sequence[str], role: str, wanted: Wanted) -> str:
    listed = ", ".join(repr(name[:40]) for name in header[:20])
    fix = f"Name it with --{role}-col"
    if not any(candidates(header, other, wanted) for other in wanted):
        fix += f", or add a header line such as {','.join(wanted)}"
        fix += ", or list the columns with --columns" * ("user" in wanted)
    elif role == "group" and "user" in wanted:
        fix += ", or give a file of items and their groups with --items, or group by popularity"
        fix += " with --head-share 0.2"
    return f"no {role} column among {listed}. {fix}."
