"""Match column names to roles: user, item, group, user group, rating, time and share."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from fairneg.data.readers.translations import is_translation
from fairneg.errors import InputError, argument, listed, suggest

_USUAL_NAMES = {
    "user": ("user", "customer", "reviewer", "member", "visitor", "client", "u"),
    "item": ("item", "movie", "product", "asin", "sku", "book", "article", "track", "song", "i"),
    "group": ("group", "groups", "genre", "genres", "category", "categories", "itemgroup"),
    "user_group": ("group", "groups", "usergroup", "segment", "cohort"),
    "rating": ("rating", "ratings", "overall", "stars", "score"),
    "time": ("time", "timestamp", "unixreviewtime"),
    "share": ("share", "shares", "targetshare", "target", "targets"),
    "label": ("label", "click", "clicked", "isclick", "isclicked", "liked", "islike", "positive"),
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
    "share": ("exposureshare", "exposure", "fraction", "proportion", "percent", "percentage"),
    "label": (*_USUAL_NAMES["rating"], "target", "y"),
}
# What pandas and R call the column of row labels, once it is saved and read again.
_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|index|level_0|__index_level_\d+__|row name|X|\.\.\.1")
# What a merge adds to a name that both tables have.
_MERGE_SUFFIX = re.compile(r"[_.][xy]$")

RequestedColumns = Mapping[str, str | None]
"""The roles to read, each with the column name that the user gave, or None to detect it."""


class HistoryColumns(dict[str, str | None]):
    """Requests `user` and `item`. The item may be blank, and is read under the role `history`."""


class OptionalGroup(dict[str, str | None]):
    """Requests a `group` that another file can give, so only a usual name for it counts."""


class ChosenColumns(dict[str, str | None]):
    """Requests the columns by which a header is found, and then chooses its own from that."""

    def positions_in(self, header: Sequence[str], location: str) -> dict[str, int]:
        """Return the index of the column of each role to read."""
        raise NotImplementedError


def is_interactions(requested: RequestedColumns) -> bool:
    """Return whether a table is read for interactions, rather than for items or users."""
    return "user" in requested and "item" in requested


def columns_option(requested: RequestedColumns) -> str:
    """Return the option that names the columns of the file that is read for `requested`."""
    if is_interactions(requested):
        return "columns"
    return "users_columns" if "user" in requested else "items_columns"


def renamed(header: Sequence[str], names: Sequence[str] | None, source: str) -> list[str]:
    """Give a table's first columns the user's `names`, unless it already has them all."""
    if not names or set(names) <= set(header):
        return list(header)
    if len(names) > len(header):
        raise InputError(f"{source} has {len(header)} columns, not {len(names)}. Name fewer.")
    return padded(names, len(header))


def padded(names: Sequence[str], width: int) -> list[str]:
    """Return `names`, and a made-up one for each further column."""
    return [*names, *(f"column {index + 1}" for index in range(len(names), width))]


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
        self.location, self.role = location, role


def normalize(name: str) -> str:
    """Return a column's name without case, punctuation or RecBole's type."""
    name = re.sub(r":(token|float)(_seq)?$", "", name)
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def matching_columns(header: Sequence[str], role: str, requested: RequestedColumns) -> list[int]:
    """Return the indices of the columns whose names match `role`."""
    names = [normalize(name) for name in header]
    given = requested[role]
    if given is not None:
        exact = [index for index, name in enumerate(header) if name == given]
        found = exact or [
            index for index, name in enumerate(names) if name and name == normalize(given)
        ]
        # An id's flag applies to all files, but one of items or users may use a usual name instead.
        if found or role not in ("user", "item") or is_interactions(requested):
            return found
    taken = {normalize(name) for other, name in requested.items() if name and other != role}
    usual = {stem + end for stem in _USUAL_NAMES[role] for end in ("", "id")}
    bare_id = ("id",) if role in ("user", "item") and not is_interactions(requested) else ()
    for known in (usual, _FALLBACK_NAMES[role], bare_id):
        if found := [
            index for index, name in enumerate(names) if name in known and name not in taken
        ]:
            return found
    partner = {"user_group": "user", "group": "share"}.get(role, "")
    if partner in requested and (ids := matching_columns(header, partner, requested)[:1]):
        others = [index for index in range(len(header)) if index not in ids]
        if len(others) > 1:
            others = [index for index in others if not _INDEX.fullmatch(header[index])]
        if len(others) == 1:  # Any name will do for the only other column.
            return others
    if role == "label" or (role == "group" and isinstance(requested, OptionalGroup)):
        return []
    known = {*usual, *_FALLBACK_NAMES[role], *(f"id{stem}" for stem in _USUAL_NAMES[role][:-1])}
    stems = (_MERGE_SUFFIX.sub("", name) for name in header)
    return [
        index
        for index, stem in enumerate(stems)
        if names[index] not in taken and (normalize(stem) in known or is_translation(stem, role))
    ]


def find_columns(
    header: Sequence[str], requested: RequestedColumns, location: str
) -> dict[str, int]:
    """Return the index of each requested column. Reject a missing or ambiguous column.

    Interactions also get a `label` and an `unused_time` column, if they have them.
    """
    if isinstance(requested, ChosenColumns):
        return requested.positions_in(header, location)
    positions: dict[str, int] = {}
    for role in requested:
        found = matching_columns(header, role, requested)
        if len(found) > 1:
            names = " and ".join(repr(header[index]) for index in found)
            same = len({header[index] for index in found}) == 1
            fix = "Rename one of them." if same else f"Choose one with {argument(f'{role}_col')}."
            raise InputError(
                f"{location}: {names} could each be the {role.replace('_', ' ')} column. {fix}"
            )
        if not found:
            raise MissingColumnError(location, header, role, requested)
        if found[0] in positions.values():
            raise InputError(
                f"{location}: {header[found[0]]!r} is named for two roles. "
                f"Choose another column with {argument(f'{role}_col')}."
            )
        positions[role] = found[0]
    if is_interactions(requested):
        for noticed, role in (("label", "label"), ("unused_time", "time")):
            found = [] if role in requested else matching_columns(header, role, {role: None})
            if found := [index for index in found if index not in positions.values()]:
                positions[noticed] = found[0]
    if isinstance(requested, HistoryColumns):
        positions["history"] = positions.pop("item")
    return positions


def is_header(fields: Sequence[str], requested: RequestedColumns) -> bool:
    """Return whether a row of a file holds the names of its id columns, and so is no data.

    In a table of items or users, the ids may be pandas' index, which has no name.
    """
    if _has_unnamed_ids(fields, requested):
        return True
    ids = [role for role in ("user", "item") if role in requested]
    return all(matching_columns(fields, role, dict.fromkeys(requested)) for role in ids)


def _has_unnamed_ids(header: Sequence[str], requested: RequestedColumns) -> bool:
    if is_interactions(requested) or not header or not re.fullmatch("|Unnamed: 0", header[0]):
        return False
    return len(header) == 2 or any(matching_columns(header, role, requested) for role in requested)


def _missing_message(header: Sequence[str], role: str, requested: RequestedColumns) -> str:
    names = listed((name[:40] for name in header), 20)
    fix = f"Name it with {argument(f'{role}_col')}"
    if not any(matching_columns(header, other, requested) for other in requested):
        fix += f", or add a header line such as {','.join(requested)}"
        fix += f", or list the columns with {argument(columns_option(requested))}"
    elif role in ("user", "item") and _has_unnamed_ids(header, requested):
        fix += ", or if the first column holds the ids, give "
        fix += f"{argument(columns_option(requested), [role, *header[1:]])}"
    elif role == "group" and "user" in requested:
        fix += (
            f", or give a file of items and their groups with {argument('items')}, or group by "
            "popularity"
        )
        fix += f" with {argument('head_share', 0.2)}"
    return f"no {role.replace('_', ' ')} column among {names}. {fix}."
