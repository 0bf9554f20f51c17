"""Split a cell into the groups that it names, however they are joined."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

from fairneg.data.table import LIST_SEPARATOR

log = logging.getLogger(__name__)

Groups = tuple[str, ...]

NO_SEPARATOR = "none"
_NO_GROUP = ("", "(no genres listed)", "\\N", "NULL")
# These may also be part of a name, so they split only cells that show them to be separators.
_MARKS = ",;/>^+"
# Python's, JSON's and NumPy's lists, PostgreSQL's arrays and R's vectors.
_LIST = re.compile(r"""\[.*\]|\{.*\}|c?\(\s*["'].*\)""", re.DOTALL)
_QUOTED = r"""u?(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)')"""
_ELEMENT = re.compile(rf"{_QUOTED}|([^\s,\[\]{{}}()][^,\[\]{{}}]*)")
_CONJUNCTION = re.compile(r"&| and ")
_NAME_FIELD = re.compile(rf"""["']name["']\s*:\s*{_QUOTED}()""")


def normalize_name(name: str) -> str:
    """Return a name in one Unicode form, with single spaces."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def comparison_key(name: str) -> str:
    """Return a group name's comparison key, which ignores case, spaces and apostrophe style."""
    return normalize_name(name).casefold().replace(" ", "").replace("\u2019", "'")


def _unescaped(text: str) -> str:
    def character(found: re.Match[str]) -> str:
        return chr(int(found[1], 16)) if found[1] else found[2]

    text = re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", character, text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _elements(cell: str) -> list[str]:
    """Return the elements of a list, also of one that was printed as text, or else the cell."""
    if not _LIST.fullmatch(cell):
        return cell.split(LIST_SEPARATOR)
    found = _NAME_FIELD.findall(cell) or _ELEMENT.findall(cell.removeprefix("c")[1:-1])
    return [_unescaped(double or single) or bare for double, single, bare in found]


def _free_parts(cells: Sequence[list[str]], chosen: Collection[str]) -> set[str]:
    """Return the parts that are names in their own right.

    Such a part fills a cell alone, or both begins and follows, or is one of the `chosen` groups.
    The parts of `Portland, OR` and of `Clothing, Shoes & Jewelry` do none of that.
    """
    places, free = defaultdict(set), set()
    for parts in cells:
        for index, part in enumerate(parts):
            places[part].add(index == 0)
        # --groups splits a name with a comma into parts, all of which are then chosen.
        free |= set(parts) if len(parts) == 1 else set()
        free |= set() if set(parts) <= set(chosen) else set(parts) & set(chosen)
    return free | {part for part, found in places.items() if len(found) == 2}


def _split_at_mark(
    cells: Sequence[str], mark: str, chosen: Collection[str]
) -> list[list[str]] | None:
    """Split the cells at `mark` if they show it to be a separator, and otherwise return None."""
    keys = [[comparison_key(part) for part in cell.split(mark)] for cell in cells]
    marked = {tuple(parts) for parts in keys if len(parts) > 1 and all(parts)}
    free = _free_parts([parts for parts in keys if any(parts)], chosen)
    joined = [parts for parts in marked if free.intersection(parts)]
    is_clear = len(joined) > 1 or any(
        set(parts) <= free or set(parts) & set(chosen) for parts in joined
    )
    if not is_clear or 2 * len(joined) < len(marked):
        return None
    # An enumeration whose parts only ever stand together is one name: `Beer, Wine & Spirits`.
    neighbours = defaultdict(set)
    for parts in keys:
        for before, after in zip([None, *parts], [*parts, None], strict=True):
            neighbours[before, "after"].add(after)
            neighbours[after, "before"].add(before)
    split = []
    for cell, parts in zip(cells, keys, strict=True):
        names = cell.split(mark)[:1]
        for text, before, after in zip(cell.split(mark)[1:], parts, parts[1:], strict=False):
            are_bound = len(neighbours[before, "after"]) == len(neighbours[after, "before"]) == 1
            if are_bound and _CONJUNCTION.search(text) and not {before, after} & set(chosen):
                names[-1] += mark + text
            else:
                names.append(text)
        split.append(names)
    return split


def _split_at_detected_mark(cells: Sequence[str], chosen: Collection[str]) -> list[list[str]]:
    for mark in _MARKS:
        example = next((cell for cell in cells if mark in cell), None)
        if example is None:
            continue
        if split := _split_at_mark(cells, mark, chosen):
            names = max(split, key=lambda names: len(names) > 1)
            log.warning(
                "Read cells such as %r as several groups. If that is one name, give "
                "--group-separator none.",
                mark.join(names),
            )
            return split
        parts = [part.strip() for cell in cells if mark in cell for part in cell.split(mark)]
        if len(set(parts)) < len(parts) or set(parts) & set(cells):
            log.warning(
                "Read %r as one group. If such a cell names several, give --group-separator %r.",
                *(example, mark),
            )
    return [[cell] for cell in cells]


def split_cells(
    cells: Sequence[str], separator: str | None, chosen: Collection[str] = ()
) -> list[Groups]:
    """Return the groups of each distinct cell, in the order in which it names them.

    Args:
        cells: The distinct values of a group column.
        separator: What joins the groups, or NO_SEPARATOR. With None it is `|`, or if no cell has
            that or is a list, a mark that the cells show to be one.
        chosen: The groups that the user asked for, which are known to be names.
    """
    if separator == NO_SEPARATOR:
        split = [cell.split(LIST_SEPARATOR) for cell in cells]
    else:
        mark = separator or "|"
        split = [[name for each in _elements(c) for name in each.split(mark)] for c in cells]
        if separator is None and split == [[cell] for cell in cells]:
            split = _split_at_detected_mark(cells, set(map(comparison_key, chosen)))
    names = (dict.fromkeys(map(normalize_name, names)) for names in split)
    return [tuple(name for name in each if name not in _NO_GROUP) for each in names]
