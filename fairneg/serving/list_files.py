"""Write blocks of recommendations as CSV or Parquet, without holding more than a few."""

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fairneg.errors import InputError, argument
from fairneg.system.spreadsheets import as_text
from fairneg.system.storage import require_writable, staged_file

_SCHEMA = pa.schema(
    {"user": pa.string(), "rank": pa.int64(), "item": pa.string(), "score": pa.float32()}
)
# A large catalogue has blocks of a few users, which would each be a row group.
_ROW_GROUP = 2**19


def write_csv(blocks: Iterable[pd.DataFrame], file: BinaryIO, spreadsheet: bool) -> None:
    """Write UTF-8. With `spreadsheet`, escape the IDs that one would run as formulas."""
    for number, rows in enumerate(blocks):
        if spreadsheet:
            rows[["user", "item"]] = rows[["user", "item"]].map(as_text)
        file.write(rows.to_csv(index=False, header=number == 0, lineterminator="\n").encode())


def _write_parquet(blocks: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    with pq.ParquetWriter(file, _SCHEMA) as writer:
        waiting, n_rows = [], 0
        for rows in blocks:
            waiting.append(pa.Table.from_pandas(rows, _SCHEMA, preserve_index=False))
            if (n_rows := n_rows + len(rows)) >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(waiting))
                waiting, n_rows = [], 0
        if n_rows:
            writer.write_table(pa.concat_tables(waiting))


def require_list_file(path: Path, spreadsheet: bool) -> None:
    """Raise an InputError unless lists can be written to `path`."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(
            f"The name of {path} does not tell its format. End {argument('out')} in .csv or "
            ".parquet."
        )
    if spreadsheet and path.suffix.lower() != ".csv":
        raise InputError(f"{argument('spreadsheet')} applies to CSV only. Leave it out.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} exists, and is not a file. Choose another {argument('out')}.")
    require_writable(path.resolve().parent)


def write_lists(blocks: Iterable[pd.DataFrame], path: Path, spreadsheet: bool) -> None:
    """Write the format that the suffix names. Any earlier file stays until this one is complete."""
    require_list_file(path, spreadsheet)
    target = path.resolve()  # A symbolic link stays one.
    target.parent.mkdir(parents=True, exist_ok=True)
    with staged_file(target) as file:
        if path.suffix.lower() == ".csv":
            write_csv(blocks, file, spreadsheet)
        else:
            _write_parquet(blocks, file)
