"""The validation and test periods of data that is split by date."""

from datetime import UTC, datetime
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset

# Unix time in seconds, from 1973 to the year 5138. A larger number counts parts of a second.
_UNIX_SECONDS = 1e8, 1e11
HOW_NEW_ONES_COUNT = (
    "New users and items are those outside the filtered training split. Their interactions count "
    "in no metric."
)


class Dates(NamedTuple):
    """The times at which the validation and the test period begin."""

    valid: float
    test: float


class Period(TypedDict):
    """A held-out period's start, and what it has in all, of which the new ones are left out."""

    start: float
    users: int
    new_users: int
    items: int
    new_items: int
    interactions: int
    left_out: int


def periods_of(data: Dataset) -> dict[str, Period]:
    """Return the `valid` and the `test` period, or nothing if the data is not split by date."""
    return data.origin.get("periods", {})


def start_of_latest(times: NDArray[np.float64], parts: int) -> float:
    """Return when the latest of `parts` equal parts of the times begins. Ties fall into it."""
    at = len(times) * (parts - 1) // parts
    return float(np.partition(times, at)[at])


def ticks_per_second(time: float) -> int:
    """Tell from its size whether a Unix time counts seconds, or milli-, micro- or nanoseconds."""
    return next((ticks for ticks in (1, 10**3, 10**6) if time < _UNIX_SECONDS[1] * ticks), 10**9)


def time_text(time: float) -> str:
    """Write a time as a date in UTC if it can be Unix time, and otherwise as a number."""
    seconds = time / ticks_per_second(time)
    if not _UNIX_SECONDS[0] <= seconds < _UNIX_SECONDS[1]:
        return f"{time:.15g}"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")


def describe_periods(periods: dict[str, Period]) -> list[str]:
    """Return a sentence for each period that says what is new in it, and one on how that counts."""
    sentence = (
        "{word} from {date}: {new_users:,} of {users:,} users and {new_items:,} of {items:,} items "
        "are new, with {left_out:,} of {interactions:,} interactions."
    )
    lines = [
        sentence.format(word=word, date=time_text(periods[name]["start"]), **periods[name])
        for name, word in (("valid", "Validation"), ("test", "Test"))
    ]
    return [*lines, HOW_NEW_ONES_COUNT]
