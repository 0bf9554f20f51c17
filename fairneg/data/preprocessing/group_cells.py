"""Split a cell into the groups that it names, however they are joined."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from fairneg.data.options import NOTHING
from fairneg.data.preprocessing.group_names import (
    NEVER_A_NAME,
    comparison_key,
    missing_names,
    normalize_name,
    report_missing,
)
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.table import LIST_SEPARATOR
from fairneg.errors import argument

log = logging.getLogger(__name__)

Groups = tuple[str, ...]

# These may also be part of a name, so they split only cells that show them to be separators. Each
# stands for its forms in Chinese, Japanese and Arabic text too.
_MARKS = (
    *(",\uff0c\u3001\uff64\u060c", ";\uff1b\u061b", "/\uff0f", ">\uff1e", "^", "+\uff0b"),
    "\u30fb\uff65",
)
# Python's, JSON's and NumPy's lists, PostgreSQL's arrays and R's vectors.
_LIST = re.compile(r"""\[.*\]|\{.*\}|c?\(\s*["'].*\)""", re.DOTALL)
_QUOTED = r"""u?(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)')"""
_ELEMENT = re.compile(rf"{_QUOTED}|([^\s,\[\]{{}}()][^,\[\]{{}}]*)")
_CONTAINER = re.compile(r"(?s)(?:array|Index|list|frozenset)\(([\[{].*[\]}])(?:,\s*dtype=.*)?\)")
_NUMPY_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED}|[^()]*)\)")
_NUMBERS = re.compile(r"\[(?:\s*+(?:-?\d++\.?+\d*+|nan)(?![^\s\]]))+\s*\]")
_EMPTY_LISTS = ("()", "set()", "frozenset()", "character(0)")
# A bin of pandas' or R's `cut`. Beside it, `[0, 18]` is a bin too, and no list.
_HALF_OPEN = re.compile(r"\([^,]+,[^,]+\]|\[[^,]+,[^,]+\)")
_CONJUNCTION = re.compile(r"&| and ")
_NAME_FIELD = re.compile(rf"""["']name["']\s*:\s*{_QUOTED}()""")


def _unescaped(text: str) -> str:
    def character(found: re.Match[str]) -> str:
        return chr(int(found[1], 16)) if found[1] else found[2]

    text = re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", character, text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _elements(cell: str) -> list[str]:
    """Return the elements of a list, also of one that was printed as text, or else the cell."""
    if cell in _EMPTY_LISTS:
        return []
    if container := _CONTAINER.fullmatch(cell):
        cell = container[1]
    if not _LIST.fullmatch(cell):
        return cell.split(LIST_SEPARATOR)
    if _NUMBERS.fullmatch(cell):
        return [number.removesuffix(".") for number in cell[1:-1].split()]
    cell = _NUMPY_SCALAR.sub(r"\1", cell)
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
    for forms in _MARKS:
        marked = [cell for cell in cells if any(form in cell for form in forms)]
        if not marked:
            continue
        mark = next(form for form in forms if form in marked[0])
        as_mark = str.maketrans(dict.fromkeys(forms, mark))
        if split := _split_at_mark([cell.translate(as_mark) for cell in cells], mark, chosen):
            names = max(split, key=lambda names: len(names) > 1)
            log.warning(
                "Read cells such as %r as several groups. If that is one name, give "
                f"{argument('group_separator', 'none')}.",
                mark.join(names),
            )
            return split
        parts = [part.strip() for cell in marked for part in cell.translate(as_mark).split(mark)]
        if len(set(parts)) < len(parts) or set(parts) & set(cells):
            log.warning(
                "Read %r as one group. If such a cell names several, give %s.",
                *(marked[0], argument("group_separator", mark)),
            )
    return [[cell] for cell in cells]


def has_wide_separator(name: str) -> bool:
    """Return whether a name holds a separator that is not ASCII."""
    return any(mark in name for mark in "".join(_MARKS) + "\uff5c" if not mark.isascii())


def _split(cells: Sequence[str], separator: str | None, chosen: Collection[str]) -> list[list[str]]:
    if separator == NOTHING or (separator in (None, "|") and any(map(_HALF_OPEN.fullmatch, cells))):
        return [cell.split(LIST_SEPARATOR) for cell in cells]
    mark = plain_form(separator or "|")
    wide = "".join(chr(ord(each) + 0xFEE0) if "!" <= each <= "~" else each for each in mark)
    marks = re.compile("|".join(map(re.escape, (separator or mark, mark, wide))))
    split = [[name for each in _elements(cell) for name in marks.split(each)] for cell in cells]
    if separator is None and split == [[cell] for cell in cells]:
        return _split_at_detected_mark(cells, set(map(comparison_key, chosen)))
    return split


def split_cells(
    cells: Sequence[str],
    separator: str | None,
    chosen: Collection[str] = (),
    missing_values: Collection[str] | None = None,
    source: str = "The group column",
) -> list[Groups]:
    """Return the groups of each distinct cell, in the order in which it names them.

    Args:
        cells: The distinct values of a group column.
        separator: What joins the groups, or `none`. With None it is `|`, or if no cell has that or
            is a list, a mark that the cells show to be one.
        chosen: The groups that the user asked for, which are known to be names.
        missing_values: The texts that mean no group. With None they are the usual ones.
        source: The column's file, in messages.
    """
    # A cell such as `N/A` must not be split, nor be taken for a sign of a separator.
    missing = missing_names(cells, missing_values, chosen) - {"NA"}
    split = _split(["" if cell in missing else cell for cell in cells], separator, chosen)
    groups = [dict.fromkeys(map(normalize_name, names)) for names in split]
    names = {name for each in groups for name in each}
    missing = (missing | missing_names(names, missing_values, chosen)).difference(NEVER_A_NAME)
    if missing_values is None:
        report_missing(missing, names - missing - set(chosen), source)
    names -= missing.union(NEVER_A_NAME)
    return [tuple(name for name in each if name in names) for each in groups]
