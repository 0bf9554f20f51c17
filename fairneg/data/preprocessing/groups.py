"""Give each item one group."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from fairneg.data.table import Column
from fairneg.errors import InputError, suggest

log = logging.getLogger(__name__)

Labels = dict[str, frozenset[str]]
"""The names of the groups that each item id is in."""

NO_GROUP = "(no genres listed)"


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _key(name: str) -> str:
    return _tidy(name).casefold().replace(" ", "").replace("\u2019", "'")


def read_labels(items: Column, cells: Column, places: Sequence[str]) -> Labels:
    """Collect the groups of each item. A cell may name several, joined by `|`, or none.

    Rows that name groups for the same item must agree.
    """
    names = [frozenset(map(_tidy, cell.split("|"))) - {"", NO_GROUP} for cell in cells.values]
    pairs = items.codes.astype(np.int64) << 32 | cells.codes
    rows = np.sort(np.unique(pairs, return_index=True)[1])
    spelling = _spellings(name for cell in cells.codes[rows].tolist() for name in names[cell])
    merged = [frozenset(spelling[name] for name in cell) for cell in names]
    first_row: dict[str, int] = {}
    labels: Labels = {}
    for row in rows.tolist():
        item, groups = items[row], merged[cells.codes[row]]
        if not groups:
            continue
        first = first_row.setdefault(item, row)
        if labels.setdefault(item, groups) != groups:
            raise InputError(
                f"{places[row]}: item {item!r} is in {cells[row]!r}, but in {cells[first]!r} "
                f"{_beside(places[first], places[row])}. Give it one group, or several as A|B."
            )
    return labels


def _beside(place: str, named: str) -> str:
    """`place`, without its file if that has just been named."""
    file, _, line = place.rpartition(", ")
    return f"on {line}" if file == named.rpartition(", ")[0] else f"at {place}"


def _spellings(names: Iterable[str]) -> dict[str, str]:
    """Map names that differ only in case or spaces to the spelling that most items have."""
    counts = Counter(names)
    alike = defaultdict(list)
    for name in sorted(counts, key=lambda name: (-counts[name], name.isupper(), name)):
        alike[_key(name)].append(name)
    for best, *others in alike.values():
        if others:
            log.warning("Merged the group %s into %r.", ", ".join(map(repr, others)), best)
    return {name: same[0] for same in alike.values() for name in same}


def _loose(item: str) -> str:
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", item))


def labels_of(items: Sequence[str], labels: Labels) -> list[frozenset[str]]:
    """Look up each item. Where one file has a spreadsheet's `12.0` for `12`, they still match."""
    missing = [item for item in items if item not in labels]
    matched: Labels = {}
    if missing:
        loose = {_loose(item): labels[item] for item in sorted(labels, reverse=True)}
        matched = {item: loose[_loose(item)] for item in missing if _loose(item) in loose}
    if matched:
        log.warning(
            "Matched item ids that the two files spell differently, such as %r: %s.",
            next(iter(matched)),
            f"{len(matched):,}",
        )
    return [labels.get(item) or matched.get(item, frozenset()) for item in items]


def choose_groups(
    memberships: Sequence[frozenset[str]], chosen: Sequence[str] | None, source: str
) -> list[frozenset[str]]:
    """Narrow each item's groups to the chosen ones, which match in any case."""
    if chosen is None:
        return list(memberships)
    known = {_key(name): name for groups in set(memberships) for name in groups}
    for name in chosen:
        if _key(name) not in known:
            raise InputError(f"{source} has no group {name!r}. {suggest(name, known.values())}")
    narrow = cache(frozenset(known[_key(name)] for name in chosen).intersection)
    return [narrow(groups) for groups in memberships]
