"""Find the header and the delimiter of a text table."""

import csv
import io
import re
from dataclasses import dataclass, replace
from itertools import islice

from fairneg.data.readers.column_names import RequestedColumns, is_header, matching_columns, padded
from fairneg.data.table import EmptyTableError

DELIMITERS = (",", "\t", ";", "|", " ", "\uff0c", "\uff1b", "\uff5c", "\u3001")
MAX_HEADER_LINE = 50
_MIN_ROWS = 5
# The rule below the header, and the count below the rows, that a database's client prints.
DECORATION = re.compile(r"[-+|=,; \t]*---[-+|=,; \t]*|\(\d+ rows?( affected)?\)")


@dataclass(frozen=True)
class Layout:
    """The delimiter, header and quoting of a text table.

    Attributes:
        delimiter: The character between fields.
        header: The names of the columns.
        skip: The number of lines above the first data row, including the header.
        quote: The character that encloses fields, or "" if none does.
        written_delimiter: The file's own delimiter, if `delimiter` has replaced it.
    """

    delimiter: str
    header: tuple[str, ...]
    skip: int = 0
    quote: str = '"'
    written_delimiter: str = ""


def find_layout(text: bytes, source: str, requested: RequestedColumns) -> Layout:
    """Detect the layout. The header is the first line that names the most requested columns."""
    lines = [
        line[:100_000].decode(errors="ignore") for line in islice(io.BytesIO(text), MAX_HEADER_LINE)
    ]
    delimiters: tuple[str, ...] = DELIMITERS
    layouts = []
    for number, line in enumerate(lines, 1):
        if declared := re.fullmatch(r'"?sep=([^"\n])"?\W*', line, re.IGNORECASE):
            delimiters = (declared[1],)
        elif line.strip():
            layouts += [_header_at(lines, number, delimiter) for delimiter in delimiters]
    if not layouts:
        raise EmptyTableError(source, list(requested))

    def score(layout: Layout) -> tuple[bool, int, bool]:
        named = sum(bool(matching_columns(layout.header, role, requested)) for role in requested)
        below = _rows_below(lines, layout)
        width = len(_fields(below[0], layout.delimiter)) if below else 0
        fits = width == len(layout.header) > 1 or _has_row_names(lines, layout)
        # A title such as "User item group export" also splits into valid column names.
        spaced = layout.delimiter == " "
        prose = spaced and (
            not fits or any(delimiter in "".join(layout.header) for delimiter in ",;\t")
        )
        return not prose, named, named == 0 and fits and not spaced

    layout = max(layouts, key=score)
    if _has_row_names(lines, layout):
        return replace(layout, header=("row name", *layout.header))
    if all(re.fullmatch("'.*'", name) for name in layout.header):
        return replace(layout, header=tuple(name[1:-1] for name in layout.header), quote="'")
    return layout


def _rows_below(lines: list[str], layout: Layout) -> list[str]:
    below = (line for line in lines[layout.skip :] if line.strip())
    return [line for line in below if not DECORATION.fullmatch(line.strip())]


def _has_row_names(lines: list[str], layout: Layout) -> bool:
    """Return whether each row starts with a name that the header lacks, as R writes a table."""
    below = _rows_below(lines, layout)
    rows = [_fields(line, layout.delimiter) for line in below]
    if len(rows) < 2 or any(len(row) != len(layout.header) + 1 or not row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    is_quoted = all(line.startswith('"') for line in (lines[layout.skip - 1], *below))
    is_counted = names == [str(number + 1) for number in range(len(names))]
    return is_counted or (is_quoted and len(set(names)) == len(names))


def layout_of_names(text: bytes, names: tuple[str, ...], requested: RequestedColumns) -> Layout:
    """Detect the delimiter of a file, given the names of its first columns."""
    lines = enumerate(map(bytes.decode, islice(io.BytesIO(text), MAX_HEADER_LINE)), 1)
    number, first = next(((number, line) for number, line in lines if line.strip()), (0, ""))
    widths = {delimiter: len(_fields(first, delimiter)) for delimiter in DELIMITERS}
    has_ascii = any(widths[each] > 1 for each in ",\t;|")
    # Free text holds commas and spaces, but no tabs.
    delimiter = max(
        widths,
        key=lambda each: (
            each == "\t" and widths[each] >= max(len(names), 2),
            each.isascii() or not has_ascii,
            widths[each] == len(names),
            each != " " and widths[each] >= len(names),
            widths[each],
        ),
    )
    rows = [_fields(line, delimiter) for line in (first, *(line for _, line in lines))]
    has_header = is_header(rows[0], requested) or _has_words_above_numbers(rows, names, requested)
    return Layout(delimiter, tuple(padded(names, widths[delimiter])), number if has_header else 0)


def _has_words_above_numbers(
    rows: list[tuple[str, ...]], names: tuple[str, ...], requested: RequestedColumns
) -> bool:
    """Return whether the first row has no digit, though every id below it in some column has."""
    first, *below = (row for row in rows if len(row) == len(rows[0]))
    ids = (role for role in ("user", "item") if role in requested)
    columns = (at for role in ids for at in matching_columns(names[: len(first)], role, requested))
    return (
        len(below) >= _MIN_ROWS
        and not re.search(r"\d", "".join(first))
        and any(all(re.search(r"\d", row[at]) for row in below) for at in columns)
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


def _fields(line: str, delimiter: str) -> tuple[str, ...]:
    line = line.strip(" \n")
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return tuple(field.strip() for field in fields)
