"""Read CSV and other delimited text.

Arrow reads a regular file, in which each line is one full row. Any other file goes to a slower
row-by-row parser, which tracks line numbers so that it can skip a row or name it in an error.
That parser tries each way of quoting in turn, until one gives every row its fields.
"""

import io
import logging
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fairneg.data.readers.column_names import RequestedColumns, find_columns
from fairneg.data.readers.csv_quoting import Quoting, quotings_for, split_records
from fairneg.data.readers.csv_sniffing import DECORATION, Layout, find_layout
from fairneg.data.table import NOTICED_ROLES, TEXT_ROLES, Column, Table, with_header
from fairneg.errors import InputError

log = logging.getLogger(__name__)

_STAND_IN = "\x01"


def parse_delimited(
    text: bytes, source: str, requested: RequestedColumns, layout: Layout | None = None
) -> Table:
    """Read the requested columns of text from `to_utf8`. The layout is detected unless given."""
    layout = layout or find_layout(text, source, requested)
    positions = find_columns(layout.header, requested, f"{source}, line {max(layout.skip, 1)}")
    if not layout.delimiter.isascii():  # The parsers below take a delimiter of one byte.
        text, layout = _with_ascii_delimiter(text, layout)
    stream = io.BytesIO(text)
    lines_above = sum(bool(stream.readline().strip()) for _ in range(layout.skip)) - 1
    start = stream.tell()
    lines_above -= "".join(layout.header).count("\n")
    skipped = Counter({"lines above the header": lines_above})
    table = _read_with_arrow(text, start, source=source, layout=layout, positions=positions)
    if table is None:
        table, skipped_rows = _read_in_any_quoting(text[start:], source, layout, positions)
        skipped += skipped_rows
    table = with_header(table, layout.header, positions)
    for what, count in (+skipped).items():
        log.info("Skipped %s: %s.", what, f"{count:,}")
    return table


def _with_ascii_delimiter(text: bytes, layout: Layout) -> tuple[bytes, Layout]:
    """Replace the delimiter, outside quoted fields, by a control character that text lacks."""
    pattern = rb'("[^"\n]*")|' + re.escape(layout.delimiter.encode())
    text = re.sub(pattern, lambda found: found[1] or _STAND_IN.encode(), text)
    return text, replace(layout, delimiter=_STAND_IN, written_delimiter=layout.delimiter)


def _read_in_any_quoting(
    body: bytes, source: str, layout: Layout, positions: dict[str, int]
) -> tuple[Table, Counter[str]]:
    """Return the table and the skipped rows. If no quoting fits, raise the standard one's error."""
    errors = {}
    for quoting in quotings_for(body, layout):
        skipped = Counter[str]()
        try:
            records = split_records(body, source, layout, quoting)
            return _read_by_row(records, source, layout, positions, quoting, skipped), skipped
        except InputError as error:
            errors[quoting] = error
    raise errors.get(Quoting.STANDARD) or errors[Quoting.NONE]


def _read_with_arrow(
    text: bytes, start: int, source: str, layout: Layout, positions: dict[str, int]
) -> Table | None:
    """Read the table with Arrow. Return None if the file needs the row-by-row parser."""
    end = len(text)
    while end > start and text[end - 1] == ord("\n"):
        end -= 1
    if not layout.header[-1] or (layout.quote and text.count(layout.quote.encode(), start) % 2):
        return None
    if layout.quote and text.find(b'\\"', start) >= 0:
        return None
    names = [str(index) for index in range(len(layout.header))]
    try:
        arrow = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[start : end + 1]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, quote_char=layout.quote or False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[index] for index in positions.values()],
            ),
        )
    except pa.ArrowInvalid:
        return None
    if arrow.num_rows != text.count(b"\n", start, end) + 1:
        return None
    texts = {role: arrow[names[index]] for role, index in positions.items()}
    plain = {role: texts.pop(role) for role in TEXT_ROLES if role in texts}
    columns = {role: Column.from_arrow(column) for role, column in texts.items()}
    for role, column in columns.items():
        suspects = (value.strip() for value in column.values if '"' in value or "---" in value)
        if any(value.startswith('"') or DECORATION.fullmatch(value) for value in suspects):
            return None
        columns[role] = column = column.mapped(str.strip)
        # Without another column, an empty group may be an empty row.
        may_be_empty = role in ("group", "user_group") and len(columns) > 1
        may_be_empty &= layout.delimiter != " "
        lacks_value = not column.values[0] or "\\N" in column.values
        if layout.header[positions[role]] in column.values or (lacks_value and not may_be_empty):
            return None
    return Table(source, columns, range(layout.skip + 1, layout.skip + 1 + arrow.num_rows), plain)


def _read_by_row(
    records: Iterator[tuple[int, list[str]]],
    source: str,
    layout: Layout,
    positions: dict[str, int],
    quoting: Quoting,
    skipped: Counter[str],
) -> Table:
    width = max(index for index, name in enumerate(layout.header, 1) if name)
    lines = array("q")
    dictionaries: dict[str, dict[str, int]] = {role: {} for role in positions}
    codes = {role: array("i") for role in positions}
    # Where quoting is a guess, a quote in a column that is used may be a field that was cut.
    forbids_quotes = bool(layout.quote) and quoting in (Quoting.NONE, Quoting.UNESCAPED)
    for line, fields in records:
        if not (joined := "".join(fields).strip()):
            skipped["empty rows"] += 1
            continue
        if joined[0] in "-+(" and DECORATION.fullmatch(joined):
            skipped["rules and row counts"] += 1
            continue
        if len(fields) != width and (len(fields) < width or "".join(fields[width:]).strip()):
            fix, mark = "Complete or remove the row", layout.written_delimiter or layout.delimiter
            if len(fields) > width:
                fix = f"Put double quotes around values that hold {mark!r}"
            raise InputError(
                f"{source}, line {line}: expected {width} fields and found {len(fields)}, in "
                f"{mark.join(fields)[:80]!r}. {fix}."
            )
        if fields[0].strip() == layout.header[0] and _is_header(fields, layout):
            skipped["repeats of the header"] += 1
            continue
        for role, index in positions.items():
            value, known = fields[index].strip(), dictionaries[role]
            if value not in known:
                _check_value(value, role, f"{source}, line {line}", forbids_quotes)
                known[value] = len(known)
            codes[role].append(known[value])
        lines.append(line)
    plain = {
        role: pa.chunked_array([list(dictionaries.pop(role))], pa.string()).take(
            np.asarray(codes[role])
        )
        for role in TEXT_ROLES
        if role in positions
    }
    columns = {
        role: Column.encode(codes[role], list(values)) for role, values in dictionaries.items()
    }
    return Table(source, columns, lines, plain)


def _is_header(fields: list[str], layout: Layout) -> bool:
    return all(field.strip() == name for field, name in zip(fields, layout.header, strict=False))


def _check_value(value: str, role: str, location: str, forbids_quotes: bool) -> None:
    if value in ("", "\\N") and role in ("user", "item"):
        raise InputError(f"{location}: the {role} id is missing. Fill it in, or remove the row.")
    is_array = role not in ("user", "item") and value.startswith("[") and value.endswith("]")
    is_cut = "\n" in value and not is_array  # NumPy breaks the line in a long array.
    if role not in NOTICED_ROLES and (is_cut or (forbids_quotes and '"' in value)):
        raise InputError(f"{location}: the {role} runs over several lines. Close its double quote.")
