"""Read a large Parquet file of recommendations a batch at a time, and unnest its lists in Arrow."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairneg.data.lists.columns import ListColumns
from fairneg.data.readers.structured import read_frame
from fairneg.data.table import Table, concatenate
from fairneg.errors import InputError

_BATCH_VALUES = 2**21


def _is_list(column: pa.Array) -> bool:
    return pa.types.is_list(column.type) or pa.types.is_large_list(column.type)


def _unnested(batch: pa.RecordBatch) -> tuple[pa.RecordBatch, pa.Array]:
    """Return a row for each element if all but the user are plain lists, and each old row."""
    lists = [column for column in batch.columns if _is_list(column)]
    lengths = [pc.list_value_length(column).fill_null(0) for column in lists]
    is_plain = not any(pa.types.is_nested(column.type.value_type) for column in lists)
    is_plain &= len(lists) == batch.num_columns - 1
    if not (lists and is_plain):
        return batch, pa.array(np.arange(len(batch)))
    if not all(map(lengths[0].equals, lengths)):
        raise InputError("The lists differ in length.")
    rows = pc.list_parent_indices(lists[0])
    columns = [each.flatten() if _is_list(each) else each.take(rows) for each in batch.columns]
    return pa.record_batch(columns, batch.schema.names), rows


def read_in_batches(raw: bytes, source: str, requested: ListColumns) -> Table | None:
    """Return the table, or None if it is small or irregular, and so left to the usual reader."""
    import pandas as pd  # Lazy: it is slow to import.

    try:
        file, tables, lines, first = pq.ParquetFile(pa.BufferReader(raw)), [], [], 1
        header, meta = file.schema_arrow.names, file.metadata
        groups = map(meta.row_group, range(meta.num_row_groups))
        n_values = sum(g.column(at).num_values for g in groups for at in range(g.num_columns))
        if n_values <= _BATCH_VALUES:
            return None
        used = [header[at] for at in requested.positions_in(header, source).values()]
        for batch in file.iter_batches(meta.num_rows * _BATCH_VALUES // n_values + 1, None, used):
            flat, rows = _unnested(batch)
            frame = flat.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
            tables.append(read_frame(frame, source, requested, None))
            kept = tables[-1].lines
            rows = rows.to_numpy() if len(kept) == len(flat) else rows.to_numpy()[kept]
            lines.append((rows + first).astype(np.int32))
            first += len(batch)
    except (pa.ArrowException, OSError, InputError):  # That reader says what is wrong, and where.
        return None
    table = concatenate(source, tables)
    return replace(table, lines=np.concatenate(lines).data, parts=(), header=tuple(header))
