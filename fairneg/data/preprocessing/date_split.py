"""Split by date: one moment for all users ends training, and a later one ends validation.

The users, the items and their groups come from the training period alone. Later rows are only
looked up in them, so they cannot change what is learned.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.events import TIME, Events
from fairneg.data.periods import Dates, Period, time_text
from fairneg.data.preprocessing.split import SPLITS
from fairneg.errors import InputError, argument


def _period(start: float, pairs: Events, users: NDArray, items: NDArray) -> Period:
    theirs, listed = users[np.unique(pairs.users)], items[np.unique(pairs.items)]
    return Period(
        start=start,
        users=len(theirs),
        new_users=int(np.sum(theirs < 0)),
        items=len(listed),
        new_items=int(np.sum(listed < 0)),
        interactions=len(pairs),
        left_out=len(pairs) - len(pairs.renumbered(users, items)),
    )


def split_by_date(
    data: Dataset, events: Events, users: NDArray[np.int32], items: NDArray[np.int32], dates: Dates
) -> Dataset:
    """Return `data` with the splits that the dates make of `events`, and with their periods.

    A pair is in the period of its first row, and its rows in later periods are left out.

    Args:
        data: The users, items and groups of the training period.
        events: The `merged` rows of all periods.
        users: For each user of `events`, the index in `data`, or -1 for a new one.
        items: The same for each item.
        dates: When validation and test begin.
    """
    labels, is_first = np.searchsorted(dates, events.values[TIME], "right"), events.is_first
    labels[labels != labels[is_first][is_first.cumsum() - 1]] = -1
    train, valid, test = (
        Interactions.from_events(events.take(labels == n).renumbered(users, items), data.n_users)
        for n in range(len(SPLITS))
    )
    for start, split in zip(dates, (valid, test), strict=True):
        if not len(split):
            raise InputError(
                f"In the period from {time_text(start)}, no user of the training split has a "
                f"further item of it. Choose other dates with {argument('valid_from')} and "
                f"{argument('test_from')}, or {argument('split', 'time')}."
            )
    periods = {
        SPLITS[label]: _period(start, events.take(is_first & (labels == label)), users, items)
        for label, start in enumerate(dates, 1)
    }
    origin = data.origin | {"periods": periods}
    return replace(data, train=train, valid=valid, test=test, origin=origin)
