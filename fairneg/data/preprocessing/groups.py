"""Read and normalise the group labels of items."""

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


def _normalize_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _comparison_key(name: str) -> str:
    """Return a group name's comparison key, which ignores case, spaces and apostrophe style."""
    return _normalize_name(name).casefold().replace(" ", "").replace("\u2019", "'")


def read_labels(
    items: Column, cells: Column, locations: Sequence[str], noun: str = "item"
) -> Labels:
    """Collect each item's or user's groups. A cell may name several, joined by `|`, or none.

    Rows that name groups for the same id must agree. `locations` holds each row's file and line.
    """
    names = [
        frozenset(map(_normalize_name, cell.split("|"))) - {"", NO_GROUP} for cell in cells.values
    ]
    pairs = items.codes.astype(np.int64) << 32 | cells.codes
    rows = np.sort(np.unique(pairs, return_index=True)[1])
    spelling = _canonical_spellings(
        name for cell in cells.codes[rows].tolist() for name in names[cell]
    )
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
                f"{locations[row]}: {noun} {item!r} is in {cells[row]!r}, but in {cells[first]!r} "
                f"{_short_location(locations[first], locations[row])}. "
                "Give it one group, or several as A|B."
            )
    return labels


def _short_location(location: str, previous: str) -> str:
    """Format `location` for a message, without the file name if `previous` has the same one."""
    file, _, line = location.rpartition(", ")
    return f"on {line}" if file == previous.rpartition(", ")[0] else f"at {location}"


def _canonical_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map names that differ only in case or spaces to their most common spelling."""
    counts = Counter(names)
    alike = defaultdict(list)
    for name in sorted(counts, key=lambda name: (-counts[name], name.isupper(), name)):
        alike[_comparison_key(name)].append(name)
    for best, *others in alike.values():
        if others:
            log.warning("Merged the group %s into %r.", ", ".join(map(repr, others)), best)
    return {name: same[0] for same in alike.values() for name in same}


def _normalize_id(item: str) -> str:
    """Normalise an id's Unicode form, and strip the `.0` that spreadsheets add to integers."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", item))


def labels_of(items: Sequence[str], labels: Labels, noun: str = "item") -> list[frozenset[str]]:
    """Return the groups of each item. An id that a spreadsheet wrote as `12.0` matches `12`."""
    missing = [item for item in items if item not in labels]
    matched: Labels = {}
    if missing:
        normalized = {_normalize_id(item): labels[item] for item in sorted(labels, reverse=True)}
        matched = {
            item: normalized[_normalize_id(item)]
            for item in missing
            if _normalize_id(item) in normalized
        }
    if matched:
        log.warning(
            "Matched %s ids that the two files spell differently, such as %r: %s.",
            noun,
            next(iter(matched)),
            f"{len(matched):,}",
        )
    return [labels.get(item) or matched.get(item, frozenset()) for item in items]


def choose_groups(
    memberships: Sequence[frozenset[str]], chosen: Sequence[str] | None, source: str
) -> list[frozenset[str]]:
    """Restrict each item's groups to those in `chosen`, ignoring case."""
    if chosen is None:
        return list(memberships)
    known = {_comparison_key(name): name for groups in set(memberships) for name in groups}
    for name in chosen:
        if _comparison_key(name) not in known:
            raise InputError(f"{source} has no group {name!r}. {suggest(name, known.values())}")
    restrict = cache(frozenset(known[_comparison_key(name)] for name in chosen).intersection)
    return [restrict(groups) for groups in memberships]
