"""Choose the two dates of a split by date, from the options or from the rows."""

import math

import numpy as np
from numpy.typing import NDArray

from fairneg.data.options import DataOptions
from fairneg.data.periods import Dates, start_of_latest, ticks_per_second, time_text
from fairneg.data.readers.ratings_and_times import read_time
from fairneg.errors import InputError, argument


def _given(name: str, options: DataOptions, earliest: float) -> float | None:
    """Return an option's time: a number as it is, and a date in the unit of the rows' times."""
    if (text := getattr(options, name)) is None:
        return None
    time, is_date = read_time(text, options.time_format)
    if not math.isfinite(time):
        raise InputError(
            f"{argument(name)} cannot be {text!r}. Give a date such as 2024-03-31, or a number as "
            "in the time column."
        )
    return time * ticks_per_second(earliest) if is_date else time


def choose_dates(times: NDArray[np.float64], options: DataOptions, source: str) -> Dates:
    """Return the dates for the `times` of the distinct pairs.

    By default the latest fifth is test. Validation is the latest quarter of what comes before the
    test date, so that no later row can move it.
    """
    first, last = float(times.min()), float(times.max())
    valid, test = (_given(name, options, first) for name in ("valid_from", "test_from"))
    test = start_of_latest(times, 5) if test is None else test
    if valid is None:
        valid = start_of_latest(times[times < test], 4) if first < test else test
    counts = {
        "test": np.sum(times >= test),
        "training": np.sum(times < valid),
        "validation": np.sum((valid <= times) & (times < test)),
    }
    for period in (period for period, count in counts.items() if not count):
        raise InputError(
            f"Validation from {time_text(valid)} and test from {time_text(test)} leave no rows "
            f"for {period}: {source} runs from {time_text(first)} to {time_text(last)}. Give "
            f"{argument('valid_from')} and a later {argument('test_from')} between those."
        )
    return Dates(valid, test)
