"""Find the header and the delimiter of a text table."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import islice

from fairneg.data.readers.column_names import RequestedColumns, matching_columns
from fairneg.errors import InputError

DELIMITERS = (",", "\t", ";", "|", " ")
MAX_HEADER_LINE = 50


@dataclass(frozen=True)
class Layout:
    """The delimiter, header and quoting of a text table.

    Attributes:
        delimiter: The character between fields.
        header: The names of the columns.
        skip: The number of lines above the first data row, including the header.
        quoted: Whether double quotes enclose fields.
    """

    delimiter: str
    header: tuple[str, ...]
    skip: int = 0
    quoted: bool = True


def find_layout(text: bytes, source: str, requested: RequestedColumns) -> Layout:
    """Detect the layout. The header is the first line that names the most requested columns."""
    lines = [line[:100_000].decode(errors="ignore") for line in _first_lines(text)]
    delimiters: tuple[str, ...] = DELIMITERS
    layouts = []
    for number, line in enumerate(lines, 1):
        if declared := re.fullmatch(r'"?sep=([^"\n])"?\W*', line, re.IGNORECASE):
            delimiters = (declared[1],)
        elif line.strip():
            layouts += [_header_at(lines, number, delimiter) for delimiter in delimiters]
    if not layouts:
        raise InputError(f"{source} is empty. It needs a header, such as {','.join(requested)}.")

    def score(layout: Layout) -> tuple[bool, int, bool]:
        named = sum(bool(matching_columns(layout.header, role, requested)) for role in requested)
        below = next((line for line in lines[layout.skip :] if line.strip()), "")
        fits = len(_fields(below, layout.delimiter)) == len(layout.header) > 1
        # A title such as "User item group export" also splits into valid column names.
        spaced = layout.delimiter == " "
        prose = spaced and (
            not fits or any(delimiter in "".join(layout.header) for delimiter in ",;\t")
        )
        return not prose, named, named == 0 and fits and not spaced

    return max(layouts, key=score)


def layout_of_names(text: bytes, names: tuple[str, ...]) -> Layout:
    """Detect the delimiter of a file without a header, given the names of its columns."""
    first = next((line for line in _first_lines(text) if line.strip()), b"").decode()
    widths = {delimiter: len(_fields(first, delimiter)) for delimiter in DELIMITERS}
    return Layout(
        max(widths, key=lambda delimiter: (widths[delimiter] == len(names), widths[delimiter])),
        names,
    )


def _header_at(lines: list[str], number: int, delimiter: str) -> Layout:
    """Parse line `number` as a header, which spans lines if a quoted cell has a line break."""
    rest = [lines[number - 1].strip(" \n") + "\n", *lines[number:]]
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = tuple(field.strip() for field in next(reader))
    except csv.Error:
        return Layout(delimiter, _fields(rest[0], delimiter), number)
    return Layout(delimiter, header, number - 1 + reader.line_num)


def _first_lines(text: bytes) -> list[bytes]:
    return list(islice(io.BytesIO(text), MAX_HEADER_LINE))


def _fields(line: str, delimiter: str) -> tuple[str, ...]:
    line = line.strip(" \n")
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return tuple(field.strip() for field in fields)
