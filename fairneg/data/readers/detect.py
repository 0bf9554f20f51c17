"""Tell a table's format by its content, and read the wanted columns."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from fairneg.data.options import DataOptions
from fairneg.data.readers import headerless, structured
from fairneg.data.readers.archives import ZIP, File, files_in_zip
from fairneg.data.readers.column_names import MissingColumnError, Wanted, candidates
from fairneg.data.readers.csv_reader import parse_delimited
from fairneg.data.readers.csv_sniffing import Layout, find_layout, layout_of_names
from fairneg.data.readers.encoding import to_utf8
from fairneg.data.table import Column, Table
from fairneg.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Part: TypeAlias = "File | pd.DataFrame"

_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".jsonl", ".ndjson", ".json", ".xlsx", ".inter")
_NOTES = re.compile("readme|licen[cs]e|changelog|notice", re.IGNORECASE)
_MOVIELENS_ITEMS = ("movies.dat", "u.item")


def tables_among(files: list[File]) -> list[File]:
    """Those that could hold a table, by their names."""
    return [file for file in files if file.suffix in _TABLES and not _NOTES.match(file.name)]


def only_table(files: list[File], label: str) -> File:
    """The one table of an archive."""
    tables = tables_among(files) or files
    if len(tables) != 1:
        held = ", ".join(file.name for file in tables[:10]) or "no file"
        raise InputError(f"{label} holds {held}. Unpack it, and name the file to read.")
    return tables[0]


def _with_lists(table: Table, layout: Layout, wanted: Wanted) -> Table:
    """RecBole separates the values of a `token_seq` by spaces."""
    found = candidates(layout.header, "group", wanted) if "group" in wanted else []
    if not found or not layout.header[found[0]].endswith(":token_seq"):
        return table
    groups = table["group"]
    joined = Column.encode(groups.codes, ["|".join(cell.split()) for cell in groups.values])
    return replace(table, columns=table.columns | {"group": joined})


def _read_text(text: bytes, file: File, wanted: Wanted, options: DataOptions) -> Table:
    source, is_interactions = file.label, "user" in wanted
    if options.columns and is_interactions:
        return parse_delimited(text, source, wanted, layout_of_names(text, options.columns))
    if re.match(rb'\s*(\[\s*)?\{\s*"', text):
        return structured.read_json(text, source, wanted)
    if headerless.is_double_colon(text):
        return headerless.read_double_colon(text, source, wanted)
    if headerless.is_genre_flags(text):
        return headerless.read_genre_flags(text, source, wanted)
    if is_interactions and file.suffix == ".txt" and headerless.is_lists(text):
        if lacking := [role for role in wanted if role not in ("user", "item")]:
            raise MissingColumnError(source, ("user", "items"), lacking[0], wanted)
        return headerless.read_lists(text, source)
    layout = find_layout(text, source, wanted)
    if is_interactions and not any(candidates(layout.header, role, wanted) for role in wanted):
        layout = headerless.ratings_layout(text, source) or layout
    if ":token" in layout.header[0]:
        layout = replace(layout, quoted=False)
    return _with_lists(parse_delimited(text, source, wanted, layout), layout, wanted)


def read_table(part: Part, wanted: Wanted, options: DataOptions) -> Table:
    """Read the wanted columns of a DataFrame, or of a file in any known format."""
    if not isinstance(part, File):
        label = "the DataFrame" + " of items" * ("user" not in wanted)
        return structured.read_frame(part, label, wanted)
    raw = part.read()
    if raw.startswith(ZIP) and (files := files_in_zip(raw, part.label)) is not None:
        part = only_table(files, part.label)
        raw = part.read()
    if raw.startswith(ZIP):
        return structured.read_spreadsheet(raw, part.label, wanted)
    if raw.startswith(b"PAR1\x15"):
        return structured.read_parquet(raw, part.label, wanted)
    known = "latin-1" if part.name in _MOVIELENS_ITEMS else None
    raw = to_utf8(raw, part.label, options.encoding or known)
    return _read_text(raw, part, wanted, options)
