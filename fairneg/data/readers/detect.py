"""Detect a table's format from its content, and read the requested columns."""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from fairneg.data.options import DataOptions
from fairneg.data.readers import headerless, json_reader, structured
from fairneg.data.readers.archives import ZIP, File, are_parts, files_in_zip
from fairneg.data.readers.column_names import (
    MissingColumnError,
    RequestedColumns,
    columns_option,
    is_interactions,
    matching_columns,
)
from fairneg.data.readers.csv_reader import parse_delimited
from fairneg.data.readers.csv_sniffing import find_layout, layout_of_names
from fairneg.data.readers.encoding import to_utf8
from fairneg.data.table import (
    NOTICED_ROLES,
    TEXT_ROLES,
    Column,
    EmptyTableError,
    Table,
    concatenate,
)
from fairneg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

TableSource: TypeAlias = "File | pd.DataFrame"

_TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".parquet",
    ".jsonl",
    ".ndjson",
    ".json",
    ".xlsx",
    ".inter",
)
# These may hold tables too, but also much else.
_POSSIBLE_SUFFIXES = (".dat", ".data", ".rating", ".feather", ".item", ".user")
_DOCUMENTATION = re.compile("readme|licen[cs]e|changelog|notice", re.IGNORECASE)
_MOVIELENS_ITEMS = ("movies.dat", "u.item")


def tables_among(files: list[File], possible: bool = False) -> list[File]:
    """Return the files whose names suggest that they hold a table, or with `possible`, allow it."""
    suffixes = _TABLE_SUFFIXES + (_POSSIBLE_SUFFIXES if possible else ())
    return [
        file
        for file in files
        if (file.parts[0].suffix in (*suffixes, "") if file.parts else file.suffix in suffixes)
        and not _DOCUMENTATION.match(file.name)
    ]


def only_table(files: list[File], label: str) -> File:
    """Return an archive's only table, which may be in parts. Raise an `InputError` for several."""
    tables = tables_among(files) or files
    if len(tables) > 1 and are_parts(tables):
        return File(label, label, bytes, tuple(tables))
    if len(tables) != 1:
        held = ", ".join(file.name for file in tables[:10]) or "no file"
        raise InputError(f"{label} holds {held}. Unpack it, and name the file to read.")
    return tables[0]


def _read_text(
    text: bytes,
    file: File,
    requested: RequestedColumns,
    names: tuple[str, ...] | None,
    like: Table | None,
) -> Table:
    source, has_pairs = file.label, is_interactions(requested)
    if json_reader.is_json(text):
        return json_reader.read_json(text, source, requested, names)
    if headerless.is_double_colon(text):
        return headerless.read_double_colon(text, source, requested, names)
    if names:
        return parse_delimited(text, source, requested, layout_of_names(text, names, requested))
    if headerless.is_genre_flags(text):
        return headerless.read_genre_flags(text, source, requested)
    if like is None:
        is_lists = has_pairs and file.suffix == ".txt" and headerless.is_lists(text)
    else:
        is_lists = like.header == headerless.LISTS and headerless.is_numbers(text)
    if is_lists:
        if missing := [role for role in requested if role not in ("user", "item")]:
            raise MissingColumnError(source, ("user", "items"), missing[0], requested)
        return headerless.read_lists(text, source)
    layout = find_layout(text, source, requested)
    if not any(matching_columns(layout.header, role, requested) for role in requested):
        if like is not None and like.header != headerless.LISTS:
            names = like.header[: len(layout_of_names(text, like.header[:2], requested).header)]
            layout = layout_of_names(text, names, requested)
        elif has_pairs:
            layout = headerless.ratings_layout(text, source) or layout
    if ":token" in layout.header[0]:
        layout = replace(layout, quote="")
    table = parse_delimited(text, source, requested, layout)
    if table.names.get("group", "").endswith(":token_seq"):  # RecBole joins groups with spaces.
        return table.mapped("group", lambda cell: "|".join(cell.split()))
    return table


def _read_part(
    part: File, source: str, requested: RequestedColumns, options: DataOptions, like: Table | None
) -> Table:
    """Read one file of a table in parts. Its folders, such as `category=Toys`, are columns too."""
    found = re.findall(r"([^/\\=]+)=([^/\\]*)[/\\]", part.label.removeprefix(source))
    keys, values = [key for key, _ in found], [unquote(value) for _, value in found]
    try:
        return _read_file(part, requested, options, like)
    except MissingColumnError as error:
        role = error.role
        if role in ("user", "item") or not (at := matching_columns(keys, role, requested)):
            raise
    others = {other: name for other, name in requested.items() if other != role}
    table = _read_part(part, source, others, options, like)
    value, n_rows = values[at[0]].replace("__HIVE_DEFAULT_PARTITION__", ""), len(table.lines)
    table = replace(table, names=table.names | {role: keys[at[0]]})
    if role in TEXT_ROLES:
        column = pa.chunked_array([pa.repeat(value, n_rows)])
        return replace(table, texts=table.texts | {role: column})
    constant = Column(np.zeros(n_rows, np.int32), [value])
    return replace(table, columns=table.columns | {role: constant})


def _read_parts(
    file: File, requested: RequestedColumns, options: DataOptions, like: Table | None
) -> Table:
    tables: list[Table] = []
    for part in file.parts:
        with suppress(EmptyTableError):  # A writer's task that had no rows still leaves a file.
            first = next(iter(tables), like)
            tables.append(_read_part(part, file.label, requested, options, first))
    if not tables:
        raise EmptyTableError(file.label)
    return concatenate(f"the parts of {file.label}", tables)


def _read_file(
    file: File, requested: RequestedColumns, options: DataOptions, like: Table | None
) -> Table:
    raw, names = b"" if file.parts else file.read(), getattr(options, columns_option(requested))
    if raw.startswith(ZIP) and (files := files_in_zip(raw, file.label)) is not None:
        file = only_table(files, file.label)
        raw = b"" if file.parts else file.read()
    if file.parts:
        return _read_parts(file, requested, options, like)
    if raw.startswith(ZIP):
        return structured.read_spreadsheet(raw, file.label, requested, names)
    if raw.startswith((b"PAR1\x15", b"ARROW1\0")):
        return structured.read_arrow(raw, file.label, requested, names)
    default_encoding = "latin-1" if file.name in _MOVIELENS_ITEMS else None
    raw = to_utf8(raw, file.label, options.encoding or default_encoding)
    return _read_text(raw, file, requested, names, like)


def read_table(
    table_source: TableSource,
    requested: RequestedColumns,
    options: DataOptions,
    like: Table | None = None,
) -> Table:
    """Read the requested columns of a DataFrame, or of a file in any supported format.

    `like` is another file of the same data set. A file without a header is read in its layout.
    """
    if isinstance(table_source, File):
        table = _read_file(table_source, requested, options, like)
    else:
        rows = "users" if "user" in requested else "items"
        label = "the DataFrame" if is_interactions(requested) else f"the DataFrame of {rows}"
        names = getattr(options, columns_option(requested))
        table = structured.read_frame(table_source, label, requested, names)
    read = [(role, name) for role, name in table.names.items() if role not in NOTICED_ROLES]
    roles = ", ".join(f"{role} from {name!r}" for role, name in read)
    log.info("Read %s rows of %s: %s.", f"{len(table.lines):,}", table.source, roles)
    return table
