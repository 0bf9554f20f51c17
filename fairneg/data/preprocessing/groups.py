"""Read and normalise the group labels of items."""

import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from fairneg.data.preprocessing.group_cells import Groups
from fairneg.data.preprocessing.group_names import canonical_spellings
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.table import Column
from fairneg.errors import InputError, argument

log = logging.getLogger(__name__)

Labels = dict[str, Groups]
"""The names of the groups that each item id is in, in the order in which its source names them."""


def read_labels(
    ids: Column,
    cells: Column,
    groups: Sequence[Groups],
    locations: Sequence[str],
    noun: str,
    fix: str | None,
) -> Labels:
    """Collect the groups that an item's or a user's rows name.

    Args:
        ids: Each row's id.
        cells: Each row's group cell.
        groups: For each distinct cell, the groups that it names.
        locations: Each row's file and line.
        noun: `item` or `user`.
        fix: The advice for rows of one id that disagree, or None if such rows add up.
    """
    pairs = ids.codes.astype(np.int64) << 32 | cells.codes
    rows = np.sort(np.unique(pairs, return_index=True)[1])
    spelling = canonical_spellings(
        name for cell in cells.codes[rows].tolist() for name in groups[cell]
    )
    merged = [tuple(dict.fromkeys(spelling[name] for name in cell)) for cell in groups]
    first_row: dict[str, int] = {}
    labels: Labels = {}
    disagreement = None
    for row in rows.tolist():
        if not (named := merged[cells.codes[row]]):
            continue
        item = ids[row]
        first, known = first_row.setdefault(item, row), labels.setdefault(item, named)
        if known is not named and set(known) != set(named):
            labels[item] = tuple(dict.fromkeys(known + named))
            disagreement = disagreement or (
                f"{locations[row]}: {noun} {item!r} is in {'|'.join(named)!r}, but in "
                f"{'|'.join(known)!r} {_short_location(locations[first], locations[row])}."
            )
    if disagreement and fix:
        raise InputError(f"{disagreement} {fix}")
    if disagreement:
        log.warning("%s Such an item is taken to be in all of its groups.", disagreement)
    return labels


def _short_location(location: str, previous: str) -> str:
    """Format `location` for a message, without the file name if `previous` has the same one."""
    file, _, line = location.rpartition(", ")
    return f"on {line}" if file == previous.rpartition(", ")[0] else f"at {location}"


def join_key(item: str) -> str:
    """Return an id's plain form, without the `.0` that spreadsheets add to integers."""
    plain = plain_form(item)
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", plain) if plain.endswith("0") else plain


def labels_of(items: Sequence[str], labels: Labels, noun: str = "item") -> list[Groups]:
    """Return the groups of each item. An id that a spreadsheet wrote as `12.0` matches `12`."""
    missing = {item: join_key(item) for item in items if item not in labels}
    by_key = {join_key(i): labels[i] for i in sorted(labels, reverse=True)} if missing else {}
    matched = {item: by_key[key] for item, key in missing.items() if key in by_key}
    if matched:
        log.warning(
            "Matched %s ids that the two files spell differently, such as %r: %s.",
            noun,
            next(iter(matched)),
            f"{len(matched):,}",
        )
    return [labels.get(item) or matched.get(item, ()) for item in items]


_ID_DIFFERENCES: dict[str, Callable[[str], str]] = {
    "upper and lower case": str.casefold,
    "leading zeros": lambda item: item.lstrip("0"),
    "punctuation": lambda item: re.sub(r"[\W_]", "", item),
    "a prefix or a suffix": lambda item: re.sub(r"\D", "", item).lstrip("0"),
}


def cause_of_failed_join(missing: Sequence[str], labels: Labels) -> str:
    """Return the likely reason why these ids have no group, with its remedy."""
    for difference, simplify in _ID_DIFFERENCES.items():
        known = {simplify(item): item for item in labels}
        alike = [(item, known[key]) for item in missing if (key := simplify(item)) and key in known]
        if 2 * len(alike) > len(missing):
            ours, theirs = alike[0]
            return (
                f"The ids differ in {difference}, as {ours!r} and {theirs!r} do. Write them alike."
            )
    example = f", such as {next(iter(labels))!r}" if labels else ""
    return (
        f"It has groups for {len(labels):,} items{example}. If those are another kind of id, name "
        f"the column that both files share with {argument('item_col')}. If the file is incomplete, "
        f"{argument('other_group', 'NAME')} keeps the rest."
    )
