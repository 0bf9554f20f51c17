"""Turn a table's ratings and times from text into numbers."""

import re
from contextlib import suppress
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairneg.data.table import Table
from fairneg.errors import InputError

_DATE = re.compile(r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4})\b")


def _reject_value(table: Table, role: str, value: str, fix: str) -> NoReturn:
    """Raise an `InputError` that names the first row with `value` in the column `role`."""
    row = pc.index(pc.utf8_trim_whitespace(table.rating_and_time[role]), value).as_py()
    raise InputError(f"{table.location(row)}: the {role} {value[:60]!r} {fix}")


def _parse_numbers(texts: pa.ChunkedArray) -> NDArray[np.float64] | None:
    """Parse numbers with a decimal point or comma. Return None if a cell is not a number.

    Empty cells and missing-value markers such as `NA` become NaN.
    """
    missing = pc.is_in(pc.utf8_lower(texts), pa.array(["", "na", "n/a", "#n/a", "null", "none"]))
    present = pc.if_else(missing, None, pc.replace_substring(texts, ",", "."))
    with suppress(pa.ArrowInvalid):
        return np.asarray(present.cast(pa.float64()).to_numpy())
    return None


def read_ratings(table: Table) -> NDArray[np.float64]:
    """Return the rating of each row, or NaN where it is missing."""
    texts = pc.utf8_trim_whitespace(table.rating_and_time["rating"])
    if (ratings := _parse_numbers(texts)) is not None:
        return ratings
    invalid = next(
        v for v in texts.unique().to_pylist() if _parse_numbers(pa.chunked_array([[v]])) is None
    )
    _reject_value(table, "rating", invalid, "is not a number. Correct it, or leave the cell empty.")


def _to_iso_dates(table: Table, values: list[str]) -> list[str]:
    """Rewrite day-month-year or month-day-year dates as year-month-day.

    One day above 12, or a dot as separator, decides the order for all dates. Without either, the
    order is ambiguous, which is an error.
    """
    dates = [date for value in values if (date := _DATE.match(value))]
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    if dates and not day_first and all(int(date[3]) <= 12 for date in dates):
        fix = "could have the day or the month first. Give --time-format, such as %d/%m/%Y."
        _reject_value(table, "time", dates[0].string, fix)
    day, month = (1, 3) if day_first else (3, 1)
    return [_DATE.sub(lambda m: f"{m[4]}-{m[month]:0>2}-{m[day]:0>2}", value) for value in values]


def read_times(table: Table, time_format: str | None) -> NDArray[np.float64]:
    """Return the timestamp of each row: a number as it is, and a date as Unix seconds."""
    import pandas as pd

    texts = pc.utf8_trim_whitespace(table.rating_and_time["time"])
    times = None if time_format else _parse_numbers(texts)
    if times is None:
        encoded = texts.dictionary_encode().combine_chunks()
        values = encoded.dictionary.to_pylist()
        try:
            dates = values if time_format else _to_iso_dates(table, values)
            parsed = pd.to_datetime(
                dates, format=time_format or "ISO8601", errors="coerce", utc=True
            )
        except (re.error, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"--time-format cannot be {time_format!r}: {error}.") from None
        seconds = (parsed - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()
        times = seconds[encoded.indices.to_numpy()]
    if np.isnan(times).any():
        fix = "is not a number, or a date such as 2024-03-31. Correct it, or give --time-format."
        _reject_value(table, "time", texts[int(np.isnan(times).argmax())].as_py(), fix)
    if len(times) > 1 and times.min() == times.max():
        raise InputError(f"All rows of {table.source} have the same time. Leave out --split time.")
    return times
