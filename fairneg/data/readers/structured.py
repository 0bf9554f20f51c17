"""Read tables whose cells have types: Parquet, Feather, DataFrames and spreadsheets."""

import datetime
import io
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet as pq

from fairneg.data.readers.archives import open_zip, require_size
from fairneg.data.readers.column_names import (
    RequestedColumns,
    find_columns,
    is_header,
    matching_columns,
    padded,
    renamed,
)
from fairneg.data.readers.csv_sniffing import MAX_HEADER_LINE
from fairneg.data.table import (
    LIST_SEPARATOR,
    NOTICED_ROLES,
    TEXT_ROLES,
    Column,
    EmptyTableError,
    Table,
    with_header,
)
from fairneg.errors import InputError, listed
from fairneg.system.memory import require_memory

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_ROW_BYTES = 50
Names = Sequence[str] | None


def as_text(value: Any) -> str:
    """Convert a cell to the text that a CSV file would hold: 12.0 is `12`, and a list is joined."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple | set | np.ndarray):
        return LIST_SEPARATOR.join(map(as_text, value))
    if isinstance(value, dict) and "name" in value:
        return as_text(value["name"])
    if isinstance(value, dict) and value.keys() == {"left", "right"}:  # A bin of pandas' `cut`.
        return f"{as_text(value['left'])} to {as_text(value['right'])}"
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


def _item_text(value: Any) -> str:
    """As `as_text`, but a list of (item, score) pairs keeps its brackets, and so its pairs."""
    nested = list | tuple | np.ndarray
    if isinstance(value, str) or not isinstance(value, nested) or not len(value):
        return as_text(value)
    if all(isinstance(each, nested) and len(each) == 2 for each in value):
        return str([(as_text(item), as_text(score)) for item, score in value])
    return as_text(value)


def _converter(role: str) -> Callable[[Any], str]:
    return _item_text if role == "items" else as_text


def _text_column(column: pa.ChunkedArray, role: str) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        chunks = [chunk.dictionary_decode() for chunk in column.chunks]
        column = pa.chunked_array(chunks, column.type.value_type)
    kind = column.type
    plain = pa.types.is_integer(kind) or pa.types.is_temporal(kind) or "string" in str(kind)
    if not pa.types.is_nested(kind) and (plain or role in TEXT_ROLES):
        return column.cast(pa.string()).fill_null("")
    cells = column.to_numpy() if pa.types.is_floating(kind) else column.to_pylist()
    return pa.chunked_array([pa.array(map(_converter(role), cells), pa.string())])


def _build_table(
    source: str, texts: dict[str, pa.ChunkedArray], lines: Sequence[int], unit: str
) -> Table:
    """Build a Table from text columns. Skip empty rows, and reject a missing id."""
    texts = {role: pc.utf8_trim_whitespace(column) for role, column in texts.items()}
    empty = {role: pc.equal(column, "").to_numpy() for role, column in texts.items()}
    blank = np.logical_and.reduce(
        [mask for role, mask in empty.items() if role not in NOTICED_ROLES]
    )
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
    ids = {r: Column.from_arrow(column) for r, column in texts.items() if r not in TEXT_ROLES}
    return Table(source, ids, lines, {r: texts[r] for r in TEXT_ROLES if r in texts}, unit)


def read_arrow(raw: bytes, source: str, requested: RequestedColumns, names: Names) -> Table:
    """Read a Parquet or Feather file. Of Parquet, only the requested columns are decoded."""
    kind = "Parquet" if raw.startswith(b"PAR1") else "Feather"
    try:
        if kind == "Parquet":
            file = pq.ParquetFile(pa.BufferReader(raw))
            stored, n_rows, read = file.schema_arrow.names, file.metadata.num_rows, file.read
        else:
            whole = pyarrow.feather.read_table(pa.BufferReader(raw))
            stored, n_rows, read = whole.column_names, whole.num_rows, whole.select
        header = renamed(stored, names, source)
        positions = find_columns(header, requested, source)
        require_memory(_ROW_BYTES * n_rows, f"Reading {source}", "Use fewer rows.")
        table = read([stored[index] for index in positions.values()])
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged {kind} file ({error}). Write it again.") from None
    texts = {role: _text_column(table[stored[index]], role) for role, index in positions.items()}
    return with_header(_build_table(source, texts, range(1, n_rows + 1), "row"), header, positions)


def read_frame(
    frame: "pd.DataFrame", source: str, requested: RequestedColumns, names: Names
) -> Table:
    """Read a DataFrame. A named index counts as a column, and rows count from 0, as in `iloc`."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    header = renamed([str(name) for name in frame.columns], names, source)
    positions, texts = find_columns(header, requested, source), {}
    for role, index in positions.items():
        cells = frame.iloc[:, index]
        try:
            column = pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Mixed types, or a number beyond 64 bits.
            column = pa.array(
                map(_converter(role), cells.astype(object).where(cells.notna(), None))
            )
        texts[role] = _text_column(
            pa.chunked_array(column if hasattr(column, "chunks") else [column]), role
        )
    return with_header(_build_table(source, texts, range(len(frame)), "row"), header, positions)


def table_from_rows(
    rows: Iterable[tuple[int, Sequence[Any]]], positions: dict[str, int], source: str, unit: str
) -> Table:
    """Build a Table from numbered rows of Python values."""
    lines, cells = [], {role: list[str]() for role in positions}
    for line, row in rows:
        lines.append(line)
        for role, index in positions.items():
            cells[role].append(_converter(role)(row[index]) if index < len(row) else "")
    texts = {role: pa.chunked_array([values], pa.string()) for role, values in cells.items()}
    return _build_table(source, texts, lines, unit)


def _cell_value(cell: Any) -> Any:
    """Return a cell's value, with the leading zeros that a format such as `000` displays."""
    value = cell.value
    padded = type(value) is int and re.fullmatch("00+", cell.number_format or "")
    return str(value).zfill(len(cell.number_format)) if padded else value


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    return enumerate(([_cell_value(cell) for cell in row] for row in sheet.iter_rows()), 1)


def _read_workbook(book: Any, source: str, requested: RequestedColumns, names: Names) -> Table:
    headers = [
        (sheet, number, [as_text(value).strip() for value in row])
        for sheet in book.worksheets
        for number, row in islice(_sheet_rows(sheet), MAX_HEADER_LINE)
        if any(row)
    ]
    if not headers:
        raise EmptyTableError(source, list(requested))
    sheet, skip, header = max(
        headers,
        key=lambda each: sum(
            bool(matching_columns(each[2], role, requested)) for role in requested
        ),
    )
    if names and not is_header(header, requested):
        sheet, first, cells = headers[0]
        skip, header = first - 1, padded(names, len(cells))
    others = (s.title for s, _, cells in headers if s is not sheet and cells == header)
    if unread := listed(dict.fromkeys(others)):
        log.warning(
            "Not read in %s: the sheets %s, which have the same columns. To use their rows, move "
            "them to %r.",
            *(source, unread, sheet.title),
        )
    header = renamed(header, names, source)
    if len(book.worksheets) > 1:
        source += f", sheet {sheet.title!r}"
    positions = find_columns(header, requested, f"{source}, row {max(skip, 1)}")
    table = table_from_rows(islice(_sheet_rows(sheet), skip, None), positions, source, "row")
    return with_header(table, header, positions)


def read_spreadsheet(raw: bytes, source: str, requested: RequestedColumns, names: Names) -> Table:
    """Read the first xlsx sheet that has the requested columns. Formulas give cached values."""
    import openpyxl

    with open_zip(raw, source) as archive:
        require_size(sum(entry.file_size for entry in archive.infolist()), len(raw), source)
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return _read_workbook(book, source, requested, names)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{source} is a damaged spreadsheet ({error}). Save it again.") from None
