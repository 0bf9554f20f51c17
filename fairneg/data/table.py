"""The one table type that every file format is read into."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, compress
from typing import Self, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from fairneg.errors import InputError

# The roles that are read unasked, for a notice: a `label` may say which rows are not clicks.
NOTICED_ROLES = ("label", "unused_time")
# The roles that are kept as plain text.
TEXT_ROLES = ("rating", "time", "weight", "share", "rank", "score", *NOTICED_ROLES)
# Joins the elements of a cell that is a list, in a format that has types.
LIST_SEPARATOR = "\x1f"
# What pandas, R, databases and spreadsheets (also in other languages) write for a missing value.
MISSING_MARKERS = (
    *("na", "nan", "-nan", "nat", "none", "null", "(null)", "<null>", "<na>", "\\n", "n/a", "n.a."),
    *("#na", "#n/a", "#nv", "#n/d", "#n/b", "#н/д"),
)


def is_missing_marker(text: str) -> bool:
    """Return whether a name is how a program writes a missing value. `Nan` and `none` are words."""
    return text.lower() in MISSING_MARKERS and text not in ("Na", "na", "Nan", "Nat", "nat", "none")


def indices_in(values: Sequence[str], ids: Sequence[str]) -> NDArray[np.int32]:
    """Return the index in `ids` of each value, or -1."""
    index_of = {value: index for index, value in enumerate(ids)}
    return np.array([index_of.get(value, -1) for value in values], np.int32)


@dataclass(frozen=True, eq=False)
class Column:
    """Dictionary-encoded text: row r holds `values[codes[r]]`.

    The values are distinct and sorted, so a code does not depend on the order of the rows.
    """

    codes: NDArray[np.int32]
    values: list[str]

    @classmethod
    def encode(cls, codes: ArrayLike, values: Sequence[str]) -> Self:
        """Build a column from codes into `values`, which may be unsorted and hold duplicates."""
        distinct = sorted(set(values))
        code_of = {value: code for code, value in enumerate(distinct)}
        recode = np.array([code_of[value] for value in values], np.int32)
        return cls(recode[np.asarray(codes, np.int32)], distinct)

    @classmethod
    def from_arrow(cls, column: pa.ChunkedArray) -> Self:
        """Build from an Arrow column of text without nulls."""
        encoded = column.dictionary_encode().combine_chunks()
        return cls.encode(encoded.indices.to_numpy(), encoded.dictionary.to_pylist())

    @classmethod
    def concatenate(cls, columns: Sequence["Column"]) -> Self:
        """Concatenate the rows of several columns, and merge their dictionaries."""
        if len(columns) == 1:
            return cls(columns[0].codes, columns[0].values)
        values: list[str] = []
        codes = []
        for column in columns:
            codes.append(column.codes + len(values))
            values += column.values
        return cls.encode(np.concatenate(codes), values)

    def mapped(self, change: Callable[[str], str]) -> "Column":
        """Return the column with each value changed. Values that become equal are merged."""
        values = list(map(change, self.values))
        return self if values == self.values else Column.encode(self.codes, values)

    def take(self, rows: NDArray[np.int64]) -> "Column":
        """Return some of the rows, with no trace of the values that only the others have."""
        is_used = np.bincount(self.codes[rows], minlength=len(self.values)) > 0
        codes = (is_used.cumsum() - 1).astype(np.int32)
        return Column(codes[self.codes[rows]], list(compress(self.values, is_used)))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.values[self.codes[row]]


@dataclass(frozen=True, eq=False)
class Table:
    """The columns read from one file, with the source line of each row.

    Attributes:
        source: The file's name in messages.
        columns: The dictionary-encoded columns by role: `user`, `item` and `group`.
        lines: The line of the file on which each row starts.
        texts: The columns of the `TEXT_ROLES`, which can have too many distinct values for a
            `Column`.
        unit: What `lines` counts: `line` or `row`.
        header: The names of all the file's columns.
        names: The name of the column that each role was read from.
        parts: For a table that was read from several files, where each row came from.
    """

    source: str
    columns: dict[str, Column]
    lines: Sequence[int]
    texts: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    unit: str = "line"
    header: tuple[str, ...] = ()
    names: dict[str, str] = field(default_factory=dict)
    parts: Sequence[str] = ()

    def __getitem__(self, role: str) -> Column:
        return self.columns[role]

    def mapped(self, role: str, change: Callable[[str], str]) -> "Table":
        """Return the table with each value of one column changed."""
        return replace(self, columns=self.columns | {role: self[role].mapped(change)})

    def take(self, rows: NDArray[np.int64]) -> "Table":
        """Return some of the rows of the `columns`. They keep their locations."""
        columns = {role: column.take(rows) for role, column in self.columns.items()}
        parts = SelectedRows(RowLocations([self]), rows)
        return replace(self, columns=columns, texts={}, lines=range(len(rows)), parts=parts)

    def location(self, row: int) -> str:
        """Return the file and line of a row, for use in a message."""
        return self.parts[row] if self.parts else f"{self.source}, {self.unit} {self.lines[row]}"


class RowLocations(Sequence[str]):
    """The file and line of each row of several concatenated tables, computed on demand."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables, self.starts = tables, [0, *accumulate(len(table.lines) for table in tables)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, row: int) -> str:  # type: ignore[override]
        index = bisect_right(self.starts, row) - 1
        return self.tables[index].location(row - self.starts[index])


Value = TypeVar("Value")


class SelectedRows(Sequence[Value]):
    """The values at some rows, looked up on demand."""

    def __init__(self, values: Sequence[Value], rows: NDArray[np.integer]) -> None:
        self.values, self.rows = values, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, row: int) -> Value:  # type: ignore[override]
        return self.values[int(self.rows[row])]


class EmptyTableError(InputError):
    """A file has no rows of data."""

    def __init__(self, source: str, header: Sequence[str] = ()) -> None:
        no_header = f"is empty. It needs a header, such as {','.join(header)}."
        no_rows = "has no rows of data. Check that it was saved in full."
        super().__init__(f"{source} {no_header if header else no_rows}")


def with_header(table: Table, header: Sequence[str], positions: dict[str, int]) -> Table:
    """Reject a table without rows, and return it with the names of its columns."""
    if not table.lines:
        raise EmptyTableError(table.source)
    names = {role: header[index] for role, index in positions.items()}
    return replace(table, header=tuple(header), names=names)


def concatenate(source: str, tables: Sequence[Table]) -> Table:
    """Return the rows of several tables, with the columns that all of them have."""
    first, parts = tables[0], RowLocations(tables)
    columns = {role: Column.concatenate([t[role] for t in tables]) for role in first.columns}
    texts = {
        role: pa.chunked_array([chunk for table in tables for chunk in table.texts[role].chunks])
        for role in first.texts
        if all(role in table.texts for table in tables)
    }
    lines = range(len(parts))
    return replace(first, source=source, columns=columns, texts=texts, lines=lines, parts=parts)
