"""Find the columns of a table of recommendations."""

import re
from collections.abc import Sequence
from functools import lru_cache

from fairneg.data.readers.column_names import ChosenColumns, matching_columns, normalize
from fairneg.errors import InputError, argument, listed, suggest

# Beside the names that interactions have. Each text is tried only if those before it find nothing.
_NAMES = {
    "user": ("query queryid qid uid useridx userindex",),
    "item": (
        "itemids itemlist itemidx itemindex iid docid doc docno candidates",
        "recommendations recommendation recommended recommendeditems recs topk topitems list",
        "id ids",
    ),
    "rank": ("rank ranks ranking position pos rnk rang rango ранг 排名 順位 순위",),
    "score": (
        "score scores",
        "prediction predictions pred predictedrating predictedscore est probability prob logit",
        "relevance similarity rating ratings",
    ),
}
_NUMBERED = re.compile(r"(\D*)(\d+)")

ColumnNames = dict[str, str | None]
"""The names that the user gave to the columns `user`, `item`, `rank` and `score`, in this order."""


@lru_cache
def usual_columns(header: tuple[str, ...], role: str) -> list[int]:
    """Return the indices of the columns that have the most usual name for a role."""
    names = list(map(normalize, header))
    ids = dict.fromkeys(("user", "item"))
    tiers = [matching_columns(header, role, ids) if role in ids else []]
    tiers += [[at for at, n in enumerate(names) if n in tier.split()] for tier in _NAMES[role]]
    return next(filter(None, tiers), [])


def _numbered(header: Sequence[str], taken: Sequence[int]) -> list[int]:
    """Return the columns that hold a rank each, such as `item_1` and `item_2`, best first."""
    runs: dict[str, list[tuple[int, int]]] = {}
    for at, name in enumerate(header):
        if at not in taken and (found := _NUMBERED.fullmatch(normalize(name))):
            runs.setdefault(found[1], []).append((int(found[2]), at))
    runs = {stem: sorted(run) for stem, run in runs.items() if not re.search("score|^column", stem)}
    if len(runs) != 1:
        return []
    numbers, columns = zip(*runs.popitem()[1], strict=True)
    is_run = numbers[0] < 2 and numbers == tuple(range(numbers[0], numbers[0] + len(numbers)))
    return list(columns) if is_run and len(columns) > 1 else []


class ListColumns(ChosenColumns):
    """Requests `user`, and `items` or else `items 1` and so on, with any `rank` and `score`."""

    def __init__(self, given: ColumnNames) -> None:
        super().__init__(user=given["user"], item=given["item"])
        self.given = given

    def _find(self, header: Sequence[str], role: str, taken: Sequence[int]) -> list[int]:
        if self.given[role] is not None:
            return matching_columns(header, role, self.given)
        return usual_columns(tuple("" if at in taken else n for at, n in enumerate(header)), role)

    def positions_in(self, header: Sequence[str], location: str) -> dict[str, int]:
        positions: dict[str, int] = {}
        for role, name in self.given.items():
            taken, flag = list(positions.values()), argument(f"{role}_col")
            found = self._find(header, role, taken)
            if not found and name is not None:
                raise InputError(
                    f"{location}: no column is named {name!r}. {suggest(name, header)}"
                )
            if not found and role == "item":
                if ranks := _numbered(header, taken):
                    return positions | {f"items {n}": at for n, at in enumerate(ranks, 1)}
                found = [1 - taken[0]] if len(header) == 2 else []
            if not found and role in self:
                raise InputError(
                    f"{location}: no {role} column among {listed(n[:40] for n in header)}. Name it "
                    f"with {flag}, or add a header line such as user,item,score, or list the "
                    f"columns with {argument('columns')}."
                )
            if len(found) > 1:
                names = " and ".join(repr(header[at]) for at in found)
                raise InputError(
                    f"{location}: {names} could each be the {role} column. Choose one with {flag}."
                )
            if found and found[0] in taken:
                raise InputError(
                    f"{location}: {header[found[0]]!r} is named for two roles. Correct {flag}."
                )
            if found:
                positions["items" if role == "item" else role] = found[0]
        return positions
