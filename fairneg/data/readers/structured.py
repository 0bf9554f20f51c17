"""Read tables whose cells have types: Parquet, DataFrames, JSON Lines and spreadsheets."""

import datetime
import io
import json
import logging
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairneg.data.readers.archives import open_zip, require_size
from fairneg.data.readers.column_names import RequestedColumns, find_columns, matching_columns
from fairneg.data.readers.csv_sniffing import MAX_HEADER_LINE
from fairneg.data.table import RATING_AND_TIME, Column, Table, check_and_log
from fairneg.errors import InputError
from fairneg.memory import require_memory

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_ROW_BYTES = 50


def as_text(value: Any) -> str:
    """Convert a cell to the text that a CSV file would hold: 12.0 is `12`, a list is `A|B`."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple | set | np.ndarray):
        return "|".join(map(as_text, value))
    if isinstance(value, float | np.floating):
        # A float this large may have lost digits. The check for rounded ids looks for the exponent.
        if not abs(float(value)) < (2**24 if isinstance(value, np.float32) else 1e15):
            return "" if math.isnan(value) else f"{value:.14E}"
        return str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date):
        return value.isoformat()
    return "" if value is None else str(value)


def _text_column(column: pa.ChunkedArray, role: str) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    plain = pa.types.is_integer(kind) or pa.types.is_temporal(kind) or "string" in str(kind)
    if not pa.types.is_nested(kind) and (plain or role in RATING_AND_TIME):
        return column.cast(pa.string()).fill_null("")
    cells = column.to_numpy() if pa.types.is_floating(kind) else column.to_pylist()
    return pa.chunked_array([pa.array(map(as_text, cells), pa.string())])


def _build_table(
    source: str, texts: dict[str, pa.ChunkedArray], lines: Sequence[int], unit: str
) -> Table:
    """Build a Table from text columns. Skip empty rows, and reject a missing id."""
    texts = {role: pc.utf8_trim_whitespace(column) for role, column in texts.items()}
    empty = {role: pc.equal(column, "").to_numpy() for role, column in texts.items()}
    blank = np.logical_and.reduce(list(empty.values()))
    for role in ("user", "item"):
        if role in empty and (missing := empty[role] & ~blank).any():
            raise InputError(
                f"{source}, {unit} {lines[missing.argmax()]}: the {role} id is missing. "
                "Fill it in, or remove the row."
            )
    if blank.any():
        log.info("Skipped empty rows: %s.", f"{blank.sum():,}")
        texts = {role: column.filter(~blank) for role, column in texts.items()}
        lines = np.asarray(lines)[~blank].tolist()
    ids = {r: Column.from_arrow(column) for r, column in texts.items() if r not in RATING_AND_TIME}
    return Table(source, ids, lines, {r: texts[r] for r in RATING_AND_TIME if r in texts}, unit)


def read_parquet(raw: bytes, source: str, requested: RequestedColumns) -> Table:
    """Read a Parquet file, decoding only the requested columns."""
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        header = file.schema_arrow.names
        positions = find_columns(header, requested, source)
        require_memory(_ROW_BYTES * file.metadata.num_rows, f"Reading {source}", "Use fewer rows.")
        table = file.read([header[index] for index in positions.values()])
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Write it again.") from None
    texts = {role: _text_column(table[header[index]], role) for role, index in positions.items()}
    return check_and_log(
        _build_table(source, texts, range(1, table.num_rows + 1), "row"), header, positions
    )


def read_frame(frame: "pd.DataFrame", source: str, requested: RequestedColumns) -> Table:
    """Read a DataFrame. A named index counts as a column, and rows count from 0, as in `iloc`."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    header = [str(name) for name in frame.columns]
    positions, texts = find_columns(header, requested, source), {}
    for role, index in positions.items():
        cells = frame.iloc[:, index]
        try:
            column = pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Mixed types, or a number beyond 64 bits.
            column = pa.array(map(as_text, cells.astype(object).where(cells.notna(), None)))
        texts[role] = _text_column(
            pa.chunked_array(column if hasattr(column, "chunks") else [column]), role
        )
    return check_and_log(_build_table(source, texts, range(len(frame)), "row"), header, positions)


def _table_from_rows(
    rows: Iterable[tuple[int, Sequence[Any]]], positions: dict[str, int], source: str, unit: str
) -> Table:
    lines, cells = [], {role: list[str]() for role in positions}
    for line, row in rows:
        lines.append(line)
        for role, index in positions.items():
            cells[role].append(as_text(row[index]) if index < len(row) else "")
    texts = {role: pa.chunked_array([values], pa.string()) for role, values in cells.items()}
    return _build_table(source, texts, lines, unit)


def _parse_json(text: bytes, location: str) -> Any:
    try:
        # Keep integers as text, so that an id of any length is read exactly.
        return json.loads(text, parse_int=str)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is nested too deeply")
        raise InputError(
            f"{location}: this is not JSON ({cause}). Complete or remove it."
        ) from None


def _json_objects(text: bytes, source: str, unit: str) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = ((n, line) for n, line in enumerate(io.BytesIO(text), 1) if line.strip())
    parsed = ((number, _parse_json(line, f"{source}, line {number}")) for number, line in lines)
    for number, value in enumerate(_parse_json(text, source), 1) if unit == "row" else parsed:
        if not isinstance(value, dict):
            raise InputError(f'{source}, {unit} {number}: expected an object, as in {{"user": 1}}.')
        yield number, value


def read_json(text: bytes, source: str, requested: RequestedColumns) -> Table:
    """Read JSON Lines, or one JSON array of objects."""
    unit = "row" if re.match(rb"\s*\[", text) else "line"
    objects = _json_objects(text, source, unit)
    first = list(islice(objects, 1000))
    header = list(dict.fromkeys(key for _, value in first for key in value))
    positions = find_columns(header, requested, f"{source}, {unit} 1")
    keys = [header[index] for index in positions.values()]
    rows = ((number, [value.get(key) for key in keys]) for number, value in chain(first, objects))
    table = _table_from_rows(
        rows, {role: index for index, role in enumerate(positions)}, source, unit
    )
    return check_and_log(table, header, positions)


def _cell_value(cell: Any) -> Any:
    """Return a cell's value, with the leading zeros that a format such as `000` displays."""
    value = cell.value
    padded = type(value) is int and re.fullmatch("00+", cell.number_format or "")
    return str(value).zfill(len(cell.number_format)) if padded else value


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return enumerate(([_cell_value(cell) for cell in row] for row in sheet.iter_rows()), 1)


def _read_workbook(book: Any, source: str, requested: RequestedColumns) -> Table:
    headers = [
        (sheet, number, [as_text(value).strip() for value in row])
        for sheet in book.worksheets
        for number, row in islice(_sheet_rows(sheet), MAX_HEADER_LINE)
        if any(row)
    ]
    if not headers:
        raise InputError(f"{source} is empty. It needs a header, such as {', '.join(requested)}.")
    sheet, skip, header = max(
        headers,
        key=lambda each: sum(
            bool(matching_columns(each[2], role, requested)) for role in requested
        ),
    )
    if len(book.worksheets) > 1:
        source += f", sheet {sheet.title!r}"
    positions = find_columns(header, requested, f"{source}, row {skip}")
    table = _table_from_rows(islice(_sheet_rows(sheet), skip, None), positions, source, "row")
    return check_and_log(table, header, positions)


def read_spreadsheet(raw: bytes, source: str, requested: RequestedColumns) -> Table:
    """Read the first xlsx sheet that has the requested columns. Formulas give cached values."""
    import openpyxl

    with open_zip(raw, source) as archive:
        require_size(sum(entry.file_size for entry in archive.infolist()), len(raw), source)
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return _read_workbook(book, source, requested)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{source} is a damaged spreadsheet ({error}). Save it again.") from None
