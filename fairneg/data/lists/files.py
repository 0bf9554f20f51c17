"""Read recommendations in any format and layout, as one row per user and item."""

import logging
import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairneg.data.lists.cells import CellError, holds_pairs, mark_of, unpack
from fairneg.data.lists.columns import ColumnNames, ListColumns
from fairneg.data.lists.parquet import read_in_batches
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.groups import join_key
from fairneg.data.readers.archives import ZIP, File, files_in_zip
from fairneg.data.readers.column_names import matching_columns
from fairneg.data.readers.detect import TableSource, only_table, read_table
from fairneg.data.readers.encoding import to_utf8
from fairneg.data.readers.headerless import RATINGS
from fairneg.data.readers.json_reader import parse_literal
from fairneg.data.readers.ratings_and_times import read_ratings
from fairneg.data.readers.structured import table_from_rows
from fairneg.data.sources.ids import with_exact_ids, with_one_spelling
from fairneg.data.table import Column, SelectedRows, Table
from fairneg.errors import InputError, argument, listed

log = logging.getLogger(__name__)


_TREC = ("user", "Q0", "item", "rank", "score", "run")
_TREC_LINE = re.compile(rb"\S+ (Q0 \S+ \d+ \S+ \S+|0 \S+ \d+ \S+ \S*[^\d\s]\S*)")
_ONE_OBJECT = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"[^"]*"\s*:\s*[\[{]')
# Not `NA` or `null`, which may be ids. If they are none, they count as unknown items.
_BLANKS = ("", "nan", "NaN", "<NA>", "\\N")
_CHUNK = 2**20


class ListedRows(NamedTuple):
    """A row per user and item, in the order of the file, with any ranks and scores."""

    users: Column
    items: Column
    ranks: NDArray[np.float64] | None
    scores: NDArray[np.float64] | None
    is_trec: bool


def _by_user(raw: bytes, source: str, requested: ListColumns) -> Table | None:
    """Read a JSON object from each user to a list of items, or to an object of their scores."""
    with suppress(ValueError):
        document = parse_literal(raw.decode("utf-8-sig"))
        is_table = matching_columns(list(document), "user", requested) or {"data"} & set(document)
        if not is_table and all(isinstance(each, list | dict) for each in document.values()):
            rows = ((user, str(items)) for user, items in document.items())
            return table_from_rows(enumerate(rows, 1), {"user": 0, "items": 1}, source, "entry")
    return None


def _is_trec(raw: bytes) -> bool:
    """Return whether the first line, in any Unicode encoding, is that of a TREC run."""
    lines = raw[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \r\n").splitlines()
    return bool(lines and _TREC_LINE.fullmatch(b" ".join(lines[0].split())))


def _read_table(source: TableSource, requested: ListColumns, options: DataOptions) -> Table:
    if not isinstance(source, File) or source.parts:
        return read_table(source, requested, options)
    raw = source.read()
    if raw.startswith(ZIP) and (files := files_in_zip(raw, source.label)) is not None:
        return _read_table(only_table(files, source.label), requested, options)
    is_parquet = raw.startswith(b"PAR1") and not options.columns
    if is_parquet and (table := read_in_batches(raw, source.label, requested)):
        return table
    if _ONE_OBJECT.match(raw) and (table := _by_user(raw, source.label, requested)):
        return table
    if not options.columns and _is_trec(raw):
        raw = to_utf8(raw, source.label, options.encoding).replace(b"\t", b" ")
        while b"  " in raw:
            raw = raw.replace(b"  ", b" ")
        options = options.model_copy(update={"columns": _TREC})
    return read_table(replace(source, read_raw=lambda: raw), requested, options)


def _select(table: Table, rows: NDArray[np.integer], items: Column) -> Table:
    """Return the table's `rows`, which may repeat, with `items` and no other column but users."""
    users = Column(table["user"].codes[rows], table["user"].values)
    lines, parts = (
        SelectedRows(table.lines, rows),
        SelectedRows(table.parts, rows) if table.parts else (),
    )
    columns = {"user": users, "item": items}
    return replace(table, columns=columns, texts={}, lines=lines, parts=parts)


def _from_cells(table: Table, mark: str) -> Table:
    cells = table["items"]
    lengths, values = unpack(
        pa.chunked_array([cells.values], pa.large_string()).take(cells.codes), mark
    )
    texts = {}
    if "score" not in table.texts and holds_pairs(cells.values, mark):
        if (lengths % 2).any():
            row = int((lengths % 2).argmax())
            raise InputError(f"{table.location(row)}: an item lacks its score. Add it.")
        lengths, values, texts["score"] = lengths // 2, values[::2], values[1::2]
    for role, column in table.texts.items():
        counts, texts[role] = unpack(column, mark)
        if (differs := counts != lengths).any():
            row = int(differs.argmax())
            raise InputError(
                f"{table.location(row)}: {lengths[row]} items have {counts[row]} {role}s. Give "
                "each item one, or remove that column."
            )
    rows = np.arange(len(lengths), dtype=np.int32).repeat(lengths)
    return replace(_select(table, rows, Column.from_arrow(values)), texts=texts)


def _one_row_per_item(table: Table) -> Table:
    if "items" not in table.columns:  # A column per rank, so the rows come rank by rank.
        ranks = [column for role, column in table.columns.items() if role != "user"]
        rows = np.tile(np.arange(len(table.lines), dtype=np.int32), len(ranks))
        # pandas writes the numbers of a column with gaps as 7.0.
        return _select(table, rows, Column.concatenate(ranks).mapped(join_key))
    if mark := mark_of(table["items"].values, len(table["user"].values) == len(table.lines)):
        try:
            return _from_cells(table, mark)
        except CellError as error:
            raise InputError(
                f"{table.location(error.row)}: this list cannot be read. Write it as [7, 9], or as "
                '[{"item": 7, "score": 0.5}].'
            ) from None
    return replace(table, columns={"user": table["user"], "item": table["items"]})


def _without_blanks(table: Table) -> Table:
    """Drop the rows without an item, which is how tables pad a short list."""
    items = table["item"]
    is_blank = np.array([value in _BLANKS for value in items.values], bool)
    if not is_blank.any():
        return table
    rows = np.flatnonzero(~is_blank[items.codes])
    log.info("Skipped rows without an item: %s.", f"{len(items) - len(rows):,}")
    kept = _select(table, rows, Column(items.codes[rows], items.values))
    return replace(kept, texts={role: texts.take(rows) for role, texts in table.texts.items()})


def _numbers(table: Table, role: str) -> NDArray[np.float64] | None:
    if role not in table.texts:
        return None
    texts, numbers = table.texts[role], np.empty(len(table.lines))
    for first in range(0, len(numbers), _CHUNK):
        part = texts[first : first + _CHUNK]
        try:
            numbers[first : first + _CHUNK] = pc.cast(part, pa.float64()).to_numpy()
        except pa.ArrowInvalid:  # Decimal commas, spaces, or no numbers.
            rows = np.arange(first, first + len(part))
            own = replace(_select(table, rows, table["item"]), texts={"rating": part})
            try:
                numbers[rows] = read_ratings(own)
            except InputError as error:
                cause = str(error).rpartition(". ")[0].replace("the rating", f"the {role}", 1)
                raise InputError(f"{cause}. Correct it.") from None
    is_valid = numbers < np.inf if role == "score" else np.isfinite(numbers)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise InputError(
            f"{table.location(row)}: the {role} {texts[row].as_py()!r} is missing or infinite. "
            "Give a number, or remove the row."
        )
    return numbers


def _check_order(table: Table, rows: ListedRows) -> None:
    """Object where another column, or another reading of one, may be what orders the lists."""
    if rows.ranks is not None:
        return
    if rows.scores is None:
        unread = [name for name in table.header if name and name not in table.names.values()]
        if unread:
            log.warning(
                "%s has no rank or score column, so each list is in the order of its rows. If one "
                f"of %s gives the order, name it with {argument('score_col')} or "
                f"{argument('rank_col')}.",
                *(table.source, listed(unread)),
            )
    elif sorted(table.header[:3]) == sorted(RATINGS[:3]):
        counts, users = np.bincount(rows.users.codes), rows.users.codes
        sums = np.bincount(users, rows.scores - rows.scores.min())
        if counts.max() > 1 and (sums == counts * (counts - 1) / 2).all():
            raise InputError(
                f"{table.source}: the third column could hold ranks or scores. Say which, as in "
                f"{argument('columns', 'user,item,rank')}."
            )


def read_rows(source: TableSource, names: ColumnNames, options: DataOptions) -> ListedRows:
    """Read a file or a DataFrame."""
    table = _without_blanks(_one_row_per_item(_read_table(source, ListColumns(names), options)))
    if not table.lines:
        raise InputError(f"{table.source} lists no item. Check that it was saved in full.")
    table = with_exact_ids(table)
    for role in ("user", "item"):
        (table,) = with_one_spelling([table], role)
    numbers = _numbers(table, "rank"), _numbers(table, "score")
    rows = ListedRows(table["user"], table["item"], *numbers, is_trec=table.header == _TREC)
    _check_order(table, rows)
    return rows
