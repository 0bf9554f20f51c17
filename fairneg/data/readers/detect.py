"""Detect a table's format from its content, and read the requested columns."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from fairneg.data.options import DataOptions
from fairneg.data.readers import headerless, structured
from fairneg.data.readers.archives import ZIP, File, files_in_zip
from fairneg.data.readers.column_names import (
    MissingColumnError,
    RequestedColumns,
    is_interactions,
    matching_columns,
)
from fairneg.data.readers.csv_reader import parse_delimited
from fairneg.data.readers.csv_sniffing import Layout, find_layout, layout_of_names
from fairneg.data.readers.encoding import to_utf8
from fairneg.data.table import Column, Table
from fairneg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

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
_DOCUMENTATION = re.compile("readme|licen[cs]e|changelog|notice", re.IGNORECASE)
_MOVIELENS_ITEMS = ("movies.dat", "u.item")


def tables_among(files: list[File]) -> list[File]:
    """Return the files whose names suggest that they hold a table."""
    return [
        file
        for file in files
        if file.suffix in _TABLE_SUFFIXES and not _DOCUMENTATION.match(file.name)
    ]


def only_table(files: list[File], label: str) -> File:
    """Return the only table of an archive. Raise an `InputError` if there is not exactly one."""
    tables = tables_among(files) or files
    if len(tables) != 1:
        held = ", ".join(file.name for file in tables[:10]) or "no file"
        raise InputError(f"{label} holds {held}. Unpack it, and name the file to read.")
    return tables[0]


def _convert_token_seq(table: Table, layout: Layout, requested: RequestedColumns) -> Table:
    """Rewrite a RecBole `token_seq` group column from `A B` to `A|B`."""
    found = matching_columns(layout.header, "group", requested) if "group" in requested else []
    if not found or not layout.header[found[0]].endswith(":token_seq"):
        return table
    groups = table["group"]
    joined = Column.encode(groups.codes, ["|".join(cell.split()) for cell in groups.values])
    return replace(table, columns=table.columns | {"group": joined})


def _read_text(text: bytes, file: File, requested: RequestedColumns, options: DataOptions) -> Table:
    source, has_pairs = file.label, is_interactions(requested)
    if options.columns and has_pairs:
        return parse_delimited(text, source, requested, layout_of_names(text, options.columns))
    if re.match(rb'\s*(\[\s*)?\{\s*"', text):
        return structured.read_json(text, source, requested)
    if headerless.is_double_colon(text):
        return headerless.read_double_colon(text, source, requested)
    if headerless.is_genre_flags(text):
        return headerless.read_genre_flags(text, source, requested)
    if has_pairs and file.suffix == ".txt" and headerless.is_lists(text):
        if missing := [role for role in requested if role not in ("user", "item")]:
            raise MissingColumnError(source, ("user", "items"), missing[0], requested)
        return headerless.read_lists(text, source)
    layout = find_layout(text, source, requested)
    if has_pairs and not any(
        matching_columns(layout.header, role, requested) for role in requested
    ):
        layout = headerless.ratings_layout(text, source) or layout
    if ":token" in layout.header[0]:
        layout = replace(layout, quoted=False)
    return _convert_token_seq(parse_delimited(text, source, requested, layout), layout, requested)


def read_table(
    table_source: TableSource, requested: RequestedColumns, options: DataOptions
) -> Table:
    """Read the requested columns of a DataFrame, or of a file in any supported format."""
    if not isinstance(table_source, File):
        rows = "users" if "user" in requested else "items"
        label = "the DataFrame" if is_interactions(requested) else f"the DataFrame of {rows}"
        return structured.read_frame(table_source, label, requested)
    raw = table_source.read()
    if raw.startswith(ZIP) and (files := files_in_zip(raw, table_source.label)) is not None:
        table_source = only_table(files, table_source.label)
        raw = table_source.read()
    if raw.startswith(ZIP):
        return structured.read_spreadsheet(raw, table_source.label, requested)
    if raw.startswith(b"PAR1\x15"):
        return structured.read_parquet(raw, table_source.label, requested)
    default_encoding = "latin-1" if table_source.name in _MOVIELENS_ITEMS else None
    raw = to_utf8(raw, table_source.label, options.encoding or default_encoding)
    return _read_text(raw, table_source, requested, options)
