"""The one table type that every file format is read into."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from fairneg.errors import InputError

log = logging.getLogger(__name__)

RATING_AND_TIME = ("rating", "time")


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

    def stripped(self) -> "Column":
        """Return the column with leading and trailing whitespace removed from its values."""
        values = [value.strip() for value in self.values]
        return self if values == self.values else Column.encode(self.codes, values)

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
        rating_and_time: The `rating` and `time` columns as plain text, because they can have too
            many distinct values for a `Column`.
        unit: What `lines` counts: `line` or `row`.
    """

    source: str
    columns: dict[str, Column]
    lines: Sequence[int]
    rating_and_time: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    unit: str = "line"

    def __getitem__(self, role: str) -> Column:
        return self.columns[role]

    def location(self, row: int) -> str:
        """Return the file and line of a row, for use in a message."""
        return f"{self.source}, {self.unit} {self.lines[row]}"


def check_and_log(table: Table, header: Sequence[str], positions: dict[str, int]) -> Table:
    """Reject a table without rows, log which columns were read, and return the table."""
    if not table.lines:
        raise InputError(f"{table.source} has no rows of data. Check that it was saved in full.")
    roles = ", ".join(f"{role} from {header[index]!r}" for role, index in positions.items())
    log.info("Read %s rows of %s: %s.", f"{len(table.lines):,}", table.source, roles)
    return table
