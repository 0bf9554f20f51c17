"""Unpack cells that each hold a user's whole list, as databases and libraries write them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fairneg.data.lists.columns import usual_columns
from fairneg.data.readers.json_reader import parse_literal
from fairneg.data.readers.structured import as_text
from fairneg.data.table import LIST_SEPARATOR

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_QUOTED}|[^\s,\[\](){{}}{LIST_SEPARATOR}]+")
_BRACKETED = re.compile(r"\[.*\]|\{.*\}|\(.*\)", re.DOTALL)
_OBJECT = re.compile(rf"(\[\s*)?\{{\s*({_QUOTED}|\d+)\s*:")
_NESTED = re.compile(r"\[\s*[\[({]")
_PLAIN = re.compile(r"[\w\s,.+-]*")
# What Python prints around a NumPy or torch value, as in `np.int64(7)`.
_WRAPPER = re.compile(r"\b(?:np\.\w+|tensor|array)(?=\()|dtype=[\w.'<]+")
_FRACTION = re.compile(r"-?\d+(\.\d*[1-9]|(\.\d+)?[eE]-\d+)")
_MARKS = ("|", ";", ",", "\t", " ")
_SAMPLE, _CHUNK = 200, 2**12


class CellError(ValueError):
    """The cell in a row holds no list."""

    def __init__(self, row: int) -> None:
        self.row = row


def _unquoted(token: str) -> str:
    if token[0] not in "'\"":
        return token
    if "\\" in token:
        with suppress(ValueError):
            return str(parse_literal(token)).strip()
    return token[1:-1].strip()


def _pairs(text: str) -> Iterator[tuple[object, object]]:
    """Yield the items and scores of `{item: score}`, or of objects such as `{"item": 7}`."""
    objects = parse_literal(text if text[0] == "[" else f"[{text.replace(LIST_SEPARATOR, ',')}]")
    for rank, each in enumerate(objects, 1):
        keys, values = tuple(map(str, each)), list(each.values())
        if item := usual_columns(keys, "item") if len(keys) < 10 else ():
            score = usual_columns(keys, "score")
            yield values[item[0]], values[score[0]] if score else 1 / rank
        elif len(objects) == 1:
            yield from each.items()
        else:
            raise ValueError("no key is the item's")


def _split(text: str, mark: str | None) -> list[str]:
    return list(filter(None, map(str.strip, text.split(mark))))


def _values(cell: str, mark: str) -> list[str]:
    """Return the values in a cell. Where items come with their scores, the two alternate."""
    if not _BRACKETED.fullmatch(cell := cell.strip()):
        return _split(cell, mark)
    if cell[1] in "'\"" and "\\" not in cell:  # A list of nothing but texts needs no parser.
        parts = cell.split(cell[1])
        if not "".join(parts[::2]).strip("[], \n"):
            return list(map(str.strip, parts[1::2]))
    if _PLAIN.fullmatch(cell[1:-1]):
        return _split(cell[1:-1], "," if "," in cell else None)
    if _OBJECT.match(cell := _WRAPPER.sub("", cell)):
        return list(map(as_text, chain.from_iterable(_pairs(cell))))
    return list(map(_unquoted, _TOKEN.findall(cell)))


def _sample(cells: Sequence[str]) -> list[str]:
    cells = [cell for cell in cells if cell]
    return cells[:: max(len(cells) // _SAMPLE, 1)]


def mark_of(cells: Sequence[str], is_one_per_user: bool) -> str | None:
    """Return what joins the values in a column's cells, or None if each cell is a single value.

    An id may hold a space or a comma, so those count only where no user has a second row.
    """
    if not (sample := _sample(cells)):
        return None
    if any(LIST_SEPARATOR in cell for cell in cells):
        return LIST_SEPARATOR
    if all(map(_BRACKETED.fullmatch, sample)):  # A database may write a GUID in braces.
        return LIST_SEPARATOR if is_one_per_user or re.search("[, ]", "".join(sample)) else None
    marks = (mark for mark in _MARKS if 2 * sum(mark in cell for cell in sample) >= len(sample))
    return next(marks, None) if is_one_per_user else None


def holds_pairs(cells: Sequence[str], mark: str) -> bool:
    """Return whether the cells hold each item with its score."""
    sample = _sample(cells)
    if any(_OBJECT.match(cell) or _NESTED.match(cell) for cell in sample):
        return True
    # In a flat list of items and scores, only the scores' fractions give them away.
    values = [_values(cell, mark) for cell in sample]
    fractions = {at % 2 for each in values for at, v in enumerate(each) if _FRACTION.fullmatch(v)}
    return fractions == {1}


def unpack(cells: pa.ChunkedArray, mark: str) -> tuple[NDArray[np.int64], pa.ChunkedArray]:
    """Return the number of values in each cell, and all the values. Raise a `CellError`."""
    lengths, chunks = list[int](), []
    for first in range(0, len(cells), _CHUNK):
        values: list[str] = []
        for cell in cells[first : first + _CHUNK].to_pylist():
            try:
                values += (own := _values(cell, mark))
            except (ValueError, TypeError, AttributeError):
                raise CellError(len(lengths)) from None
            lengths.append(len(own))
        chunks.append(pa.array(values, pa.string()))
    return np.array(lengths, np.int64), pa.chunked_array(chunks, pa.string())
