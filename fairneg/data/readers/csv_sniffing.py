"""Find the header and the delimiter of a text table."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import islice

from fairneg.data.readers.column_names import Wanted, candidates
from fairneg.errors import InputError

DELIMITERS = (",", "\t", ";", "|", " ")
HEADER_WITHIN = 50


@dataclass(frozen=True)
class Layout:
    """How a text table is written.

    Attributes:
        header: The names of the columns.
        skip: The number of lines above the first row, the header's included.
        quoted: Whether double quotes enclose fields.
    """

    delimiter: str
    header: tuple[str, ...]
    skip: int = 0
    quoted: bool = True


def find_layout(text: bytes, source: str, wanted: Wanted) -> Layout:
    """Take as the header the first line that names the most of the wanted columns."""
    lines = [line[:100_000].decode(errors="ignore") for line in _first_lines(text)]
    delimiters: tuple[str, ...] = DELIMITERS
    layouts = []
    for number, line in enumerate(lines, 1):
        if declared := re.fullmatch(r'"?sep=([^"\n])"?\W*', line, re.IGNORECASE):
            delimiters = (declared[1],)
        elif line.strip():
            layouts += [_header_at(lines, number, mark) for mark in delimiters]
    if not layouts:
        raise InputError(f"{source} is empty. It needs a header, such as {','.join(wanted)}.")

    def merit(layout: Layout) -> tuple[bool, int, bool]:
        named = sum(bool(candidates(layout.header, role, wanted)) for role in wanted)
        below = next((line for line in lines[layout.skip :] if line.strip()), "")
        fits = len(_fields(below, layout.delimiter)) == len(layout.header) > 1
        # A title such as "User item group export" also splits into the right words.
        spaced = layout.delimiter == " "
        prose = spaced and (not fits or any(mark in "".join(layout.header) for mark in ",;\t"))
        return not prose, named, named == 0 and fits and not spaced

    return max(layouts, key=merit)


def layout_of_names(text: bytes, names: tuple[str, ...]) -> Layout:
    """For a file without a header, whose columns the user has named."""
    first = next((line for line in _first_lines(text) if line.strip()), b"").decode()
    widths = {mark: len(_fields(first, mark)) for mark in DELIMITERS}
    return Layout(max(widths, key=lambda mark: (widths[mark] == len(names), widths[mark])), names)


def _header_at(lines: list[str], number: int, delimiter: str) -> Layout:
    """A spreadsheet's header cell may hold a line break, so a header can span lines."""
    rest = [lines[number - 1].strip(" \n") + "\n", *lines[number:]]
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = tuple(field.strip() for field in next(reader))
    except csv.Error:
        return Layout(delimiter, _fields(rest[0], delimiter), number)
    return Layout(delimiter, header, number - 1 + reader.line_num)


def _first_lines(text: bytes) -> list[bytes]:
    return list(islice(io.BytesIO(text), HEADER_WITHIN))


def _fields(line: str, delimiter: str) -> tuple[str, ...]:
    line = line.strip(" \n")
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return tuple(field.strip() for field in fields)
