"""Turn a table's ratings, weights and times from text into numbers."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fairneg.data.table import MISSING_MARKERS, Table
from fairneg.errors import InputError, argument

_DATE = re.compile(r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4})\b")
_EAST_ASIAN_DATE = re.compile(r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?")
# A month's name or a leading year leaves no doubt about the order of a date's parts.
_UNAMBIGUOUS = re.compile(
    r"(?i)(?=.*\d\D+\d)(.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|\d{4}[-/.]\d+[-/.]\d)"
)
_MISSING = pa.array(["", *MISSING_MARKERS])
_TRUE, _FALSE = ("true", "t", "yes", "y"), ("false", "f", "no", "n")


def _reject_value(table: Table, role: str, value: str, fix: str) -> NoReturn:
    """Raise an `InputError` that names the first row with `value` in the column `role`."""
    row = pc.index(pc.utf8_trim_whitespace(table.texts[role]), value).as_py()
    raise InputError(f"{table.location(row)}: the {role} {value[:60]!r} {fix}")


def _at_usual_width(table: Table, role: str) -> Table:
    """Return the table with ASCII in place of a column's full-width digits and marks."""
    texts = table.texts[role]
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return table
    return replace(table, texts=table.texts | {role: pc.utf8_normalize(texts, "NFKC")})


def _parse_numbers(texts: pa.ChunkedArray) -> NDArray[np.float64] | None:
    """Parse numbers with a decimal point or comma. Return None if a cell is not a number.

    Empty cells and missing-value markers such as `NA` become NaN.
    """
    missing = pc.is_in(pc.utf8_lower(texts), _MISSING)
    present = pc.if_else(missing, None, pc.replace_substring(texts, ",", "."))
    with suppress(pa.ArrowInvalid):
        return np.asarray(present.cast(pa.float64()).to_numpy())
    return None


def _with_booleans_as_numbers(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    lower = pc.utf8_lower(texts)
    texts = pc.if_else(pc.is_in(lower, pa.array(_TRUE)), "1", texts)
    return pc.if_else(pc.is_in(lower, pa.array(_FALSE)), "0", texts)


def count_negatives(table: Table) -> int:
    """Return how many rows the `label` column marks as negative, if it holds only yes and no."""
    if "label" not in table.texts:
        return 0
    counts = pc.value_counts(table.texts["label"])
    values = pc.utf8_trim_whitespace(pa.chunked_array([counts.field("values")]))
    numbers = _parse_numbers(_with_booleans_as_numbers(values))
    if numbers is None or not set(numbers[~np.isnan(numbers)]) <= {-1, 0, 1} or 1 not in numbers:
        return 0
    return int(counts.field("counts").to_numpy()[numbers <= 0].sum())


def _read_numbers(table: Table, role: str, fix: str) -> NDArray[np.float64]:
    table = _at_usual_width(table, role)
    texts = _with_booleans_as_numbers(pc.utf8_trim_whitespace(table.texts[role]))
    if (numbers := _parse_numbers(texts)) is not None:
        return numbers
    invalid = next(
        v for v in texts.unique().to_pylist() if _parse_numbers(pa.chunked_array([[v]])) is None
    )
    _reject_value(table, role, invalid, f"is not a number. {fix}")


def read_ratings(table: Table) -> NDArray[np.float64]:
    """Return the rating of each row, or NaN where it is missing."""
    return _read_numbers(table, "rating", "Correct it, or leave the cell empty.")


def read_weights(table: Table) -> NDArray[np.float64]:
    """Return the weight of each row, or NaN where it is missing."""
    weights = _read_numbers(table, "weight", "Write one above 0, without thousands separators.")
    texts = pc.utf8_trim_whitespace(table.texts["weight"])
    # Unlike ratings, weights may well be in the thousands.
    with_commas = texts.filter(pc.match_substring(texts, ","))
    if pc.all(pc.match_substring_regex(with_commas, r"^[1-9]\d{0,2},\d{3}$")).as_py():
        fix = "could have a decimal comma or a thousands separator. Write it as 1.234 or as 1234."
        _reject_value(table, "weight", with_commas[0].as_py(), fix)
    return weights


def has_unused_times(table: Table) -> bool:
    """Return whether a column of times was not asked for, and is more than a placeholder."""
    if (texts := table.texts.get("unused_time")) is None:
        return False
    ends = pc.min_max(texts.filter(pc.invert(pc.is_in(pc.utf8_lower(texts), _MISSING))))
    return ends["min"] != ends["max"]


def _to_iso_dates(table: Table, values: list[str]) -> list[str]:
    """Rewrite day-month-year or month-day-year dates as year-month-day.

    One day above 12, or a dot as separator, decides the order for all dates. Without either, the
    order is ambiguous, which is an error.
    """
    dates = [date for value in values if (date := _DATE.match(value))]
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    if dates and not day_first and all(int(date[3]) <= 12 for date in dates):
        fix = (
            f"could have the day or the month first. Give {argument('time_format')}, such as "
            "%d/%m/%Y."
        )
        _reject_value(table, "time", dates[0].string, fix)
    day, month = (1, 3) if day_first else (3, 1)
    return [_DATE.sub(lambda m: f"{m[4]}-{m[month]:0>2}-{m[day]:0>2}", value) for value in values]


def _parse_dates(table: Table, values: list[str], time_format: str | None) -> NDArray[np.float64]:
    """Return Unix seconds, or NaN for a value that is no date."""
    import pandas as pd

    def seconds(dates: list[str], pattern: str) -> NDArray[np.float64]:
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime(dates, format=pattern, errors="coerce", utc=True)
        return (parsed - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy().copy()

    if time_format:
        try:
            return seconds(values, time_format)
        except (re.error, ValueError) as error:
            raise InputError(
                f"{argument('time_format')} cannot be {time_format!r}: {error}."
            ) from None
    dates = _to_iso_dates(table, [_EAST_ASIAN_DATE.sub(r"\1-\2-\3 ", v).strip() for v in values])
    times = seconds(dates, "ISO8601")
    others = [
        index for index in np.flatnonzero(np.isnan(times)) if _UNAMBIGUOUS.match(dates[index])
    ]
    if others:
        times[others] = seconds([dates[index] for index in others], "mixed")
    return times


def read_time(text: str, time_format: str | None) -> tuple[float, bool]:
    """Return an option's time, or NaN if it is none or ambiguous, and whether it is a date."""
    table = Table("", {}, [0], {"time": pa.chunked_array([[text := text.strip()]])})
    if time_format and not np.isnan(time := _parse_dates(table, [text], time_format)[0]):
        return float(time), True
    if (numbers := _parse_numbers(table.texts["time"])) is not None:
        return float(numbers[0]), False
    with suppress(InputError):
        return float(_parse_dates(table, [text], None)[0]), True
    return np.nan, True


def read_times(table: Table, time_format: str | None) -> NDArray[np.float64]:
    """Return each row's time: a number as it is, a date as Unix seconds, and NaN for none."""
    table = table if time_format else _at_usual_width(table, "time")
    texts = pc.utf8_trim_whitespace(table.texts["time"])
    times = None if time_format else _parse_numbers(texts)
    if times is None:
        encoded = texts.dictionary_encode().combine_chunks()
        seconds = _parse_dates(table, encoded.dictionary.to_pylist(), time_format)
        times = seconds[encoded.indices.to_numpy()]
    is_invalid = ~np.isfinite(times) & ~pc.is_in(pc.utf8_lower(texts), _MISSING).to_numpy()
    if is_invalid.any():
        fix = (
            "is not a number, or a date such as 2024-03-31. Correct it, or give "
            f"{argument('time_format')}."
        )
        if time_format:
            fix = f"does not fit {argument('time_format', time_format)}. Correct one of them."
        _reject_value(table, "time", texts[int(is_invalid.argmax())].as_py(), fix)
    known = times[~np.isnan(times)]
    if not len(known):
        raise InputError(f"No row of {table.source} has a time. Leave out {argument('split')}.")
    if len(known) > 1 and known.min() == known.max():
        raise InputError(
            f"All rows of {table.source} have the same time. Leave out {argument('split')}."
        )
    return times
