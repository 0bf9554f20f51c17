"""Read CSV and other delimited text.

Arrow reads a regular file, in which each line is one full row. Any other file goes to a slower
row-by-row parser, which tracks line numbers so that it can skip a row or name it in an error.
"""

import csv
import io
import logging
import re
from array import array
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fairneg.data.readers.column_names import RequestedColumns, find_columns
from fairneg.data.readers.csv_sniffing import Layout, find_layout
from fairneg.data.table import RATING_AND_TIME, Column, Table, check_and_log
from fairneg.errors import InputError

log = logging.getLogger(__name__)


def parse_delimited(
    text: bytes, source: str, requested: RequestedColumns, layout: Layout | None = None
) -> Table:
    """Read the requested columns of text from `to_utf8`. The layout is detected unless given."""
    layout = layout or find_layout(text, source, requested)
    positions = find_columns(layout.header, requested, f"{source}, line {max(layout.skip, 1)}")
    stream = io.BytesIO(text)
    lines_above = sum(bool(stream.readline().strip()) for _ in range(layout.skip)) - 1
    start = stream.tell()
    lines_above -= "".join(layout.header).count("\n")
    skipped = Counter({"lines above the header": lines_above})
    table = _read_with_arrow(text, start, source=source, layout=layout, positions=positions)
    if table is None:
        table = _read_by_row(
            text[start:], source=source, layout=layout, positions=positions, skipped=skipped
        )
    check_and_log(table, layout.header, positions)
    for what, count in (+skipped).items():
        log.info("Skipped %s: %s.", what, f"{count:,}")
    return table


def _read_with_arrow(
    text: bytes, start: int, source: str, layout: Layout, positions: dict[str, int]
) -> Table | None:
    """Read the table with Arrow. Return None if the file needs the row-by-row parser."""
    end = len(text)
    while end > start and text[end - 1] == ord("\n"):
        end -= 1
    if not layout.header[-1] or (layout.quoted and text.count(b'"', start) % 2):
        return None
    names = [str(index) for index in range(len(layout.header))]
    try:
        arrow = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)[start : end + 1]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, quote_char='"' if layout.quoted else False
            ),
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
    rating_and_time = {role: texts.pop(role) for role in RATING_AND_TIME if role in texts}
    columns = {role: Column.from_arrow(column) for role, column in texts.items()}
    for role, column in columns.items():
        if any(value.lstrip().startswith('"') for value in column.values if '"' in value):
            return None
        columns[role] = column = column.stripped()
        may_be_empty = role in ("group", "user_group") and layout.delimiter != " "
        if layout.header[positions[role]] in column.values or not (
            may_be_empty or column.values[0]
        ):
            return None
    return Table(
        source, columns, range(layout.skip + 1, layout.skip + 1 + arrow.num_rows), rating_and_time
    )


def _read_by_row(
    body: bytes, source: str, layout: Layout, positions: dict[str, int], skipped: Counter[str]
) -> Table:
    width = max(index for index, name in enumerate(layout.header, 1) if name)
    lines = array("q")
    dictionaries: dict[str, dict[str, int]] = {role: {} for role in positions}
    codes = {role: array("i") for role in positions}
    for line, fields in _records(body, source, layout):
        if not "".join(fields).strip():
            skipped["empty rows"] += 1
            continue
        if len(fields) != width and (len(fields) < width or "".join(fields[width:]).strip()):
            fix = "Complete or remove the row"
            if len(fields) > width:
                fix = f"Put double quotes around values that hold {layout.delimiter!r}"
            raise InputError(
                f"{source}, line {line}: expected {width} fields and found {len(fields)}, in "
                f"{layout.delimiter.join(fields)[:80]!r}. {fix}."
            )
        if fields[0].strip() == layout.header[0] and _is_header(fields, layout):
            skipped["repeats of the header"] += 1
            continue
        for role, index in positions.items():
            value, known = fields[index].strip(), dictionaries[role]
            if value not in known:
                _check_value(value, role, f"{source}, line {line}")
                known[value] = len(known)
            codes[role].append(known[value])
        lines.append(line)
    rating_and_time = {
        role: pa.chunked_array([list(dictionaries.pop(role))], pa.string()).take(
            np.asarray(codes[role])
        )
        for role in RATING_AND_TIME
        if role in positions
    }
    columns = {
        role: Column.encode(codes[role], list(values)) for role, values in dictionaries.items()
    }
    return Table(source, columns, lines, rating_and_time)


def _is_header(fields: list[str], layout: Layout) -> bool:
    return all(field.strip() == name for field, name in zip(fields, layout.header, strict=False))


def _check_value(value: str, role: str, location: str) -> None:
    if not value and role in ("user", "item"):
        raise InputError(f"{location}: the {role} id is missing. Fill it in, or remove the row.")
    if "\n" in value:
        raise InputError(f"{location}: the {role} runs over several lines. Close its double quote.")


def _records(body: bytes, source: str, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Yield the fields of each record, with the line on which it starts."""
    if layout.quoted and layout.delimiter != " " and b'" ' in body:
        # The strict parser, which finds unclosed quotes, allows no space after a closing one.
        delimiter = re.escape(layout.delimiter.encode())
        body = re.sub(rb'(?<![^%b\n])( *"(?:[^"]++|"")*+") *' % delimiter, rb"\1", body)
    # A review's text can exceed the csv module's field size limit.
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n"),
        delimiter=layout.delimiter,
        quoting=csv.QUOTE_MINIMAL if layout.quoted else csv.QUOTE_NONE,
        skipinitialspace=True,
        strict=True,
    )
    line = layout.skip + 1
    try:
        for fields in reader:
            yield line, fields
            line = layout.skip + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a double quote opens a field and does not end it. "
            'Close the field, and write a quote inside it as "".'
        ) from None
