"""Move a split by date back in time, to test on earlier periods."""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset
from fairneg.data.events import TIME
from fairneg.data.membership import arrange
from fairneg.data.periods import Dates, periods_of, start_of_latest, time_text
from fairneg.data.preprocessing.date_split import split_by_date
from fairneg.data.preprocessing.filters import frequent
from fairneg.data.preprocessing.popularity_groups import head_and_tail
from fairneg.data.preprocessing.split import resplit
from fairneg.data.table import indices_in
from fairneg.errors import InputError, argument, listed
from fairneg.settings.group_limits import FEW_GROUPS


def earlier_dates(data: Dataset, number: int) -> Dates:
    """Return the dates of `earlier_period(data, number)`.

    If `valid_from` was given, each period lasts as long as the data's validation period. Otherwise
    each validates on the latest quarter of the rows before its test date.
    """
    periods, events = periods_of(data), data.train.as_events()
    if not periods or not data.train.has(TIME):
        raise InputError(f"{data.name} has no periods. Load it with {argument('split', 'date')}.")
    dates = Dates(periods["valid"]["start"], periods["test"]["start"])
    times, length = events.values[TIME][events.is_first], dates.test - dates.valid
    for done in range(number):
        is_given = "valid_from" in data.origin
        dates = Dates(dates.valid - length if is_given else start_of_latest(times, 4), dates.valid)
        if not len(times := times[times < dates.valid]):
            raise InputError(
                f"{data.name} has no rows to train on before {time_text(dates.valid)}. Ask for at "
                f"most {done} earlier periods."
            )
    return dates


def _with_items(data: Dataset, items: NDArray[np.int32]) -> Dataset:
    """Return `data` with only these items and their groups. Its splits are then void."""
    has_items = data.membership.count(items) > 0
    spans = data.membership.attributes
    if not has_items.all() and (
        data.n_groups <= FEW_GROUPS or min(has_items[span].sum() for span in spans.values()) < 2
    ):
        raise InputError(
            f"No item of {listed(compress(data.group_names, ~has_items))} is left to train on. "
            "Ask for fewer earlier periods."
        )
    numbers = (has_items.cumsum() - 1).tolist()
    by_id = sorted(items.tolist(), key=data.item_ids.__getitem__)
    order, item_groups, combinations = arrange(
        [tuple(numbers[group] for group in data.membership.groups_of(item)) for item in by_id]
    )
    return replace(
        data,
        item_ids=tuple(data.item_ids[by_id[at]] for at in order.tolist()),
        group_names=tuple(compress(data.group_names, has_items)),
        item_groups=item_groups,
        combinations=combinations,
        attributes={name: int(has_items[spans[name]].sum()) for name in data.attributes},
        targets=None if data.targets is None else data.targets[has_items],
    )


def earlier_period(data: Dataset, number: int) -> Dataset:
    """Split data that is split by date again, as of an earlier date. Its test split is not used.

    Period 1 tests on the data's validation period, period 2 on the validation period of period 1,
    and so on. The count filters and `head_share` apply again, to each period's training rows. Other
    groups stay as they are.

    Args:
        data: A data set that was loaded with `split="date"`.
        number: How many periods to go back. 0 gives `data` itself.

    Returns:
        A data set with the users and items of the earlier training period.

    Raises:
        InputError: The data is not split by date, or has too few rows before that period.
    """
    dates = earlier_dates(data, number)
    if number <= 0:
        return data
    events = data.train.union(data.valid).as_events()
    events = events.take(events.values[TIME] < earlier_dates(data, number - 1).test)
    past = events.take(events.values[TIME] < dates.valid)
    past = past.take(frequent(past, data.origin.get("min_count", 1), data.origin.get("k_core")))
    kept, items = np.unique(past.users), np.unique(past.items)
    earlier = replace(
        data,
        user_ids=tuple(data.user_ids[user] for user in kept.tolist()),
        user_groups=None if data.user_groups is None else data.user_groups[kept],
        test_only=(),
        test_only_values={},
    )
    if (share := data.origin.get("head_share")) and len(items) > 1:
        counts = np.bincount(past.items[past.is_first])[items]
        ids, groups = head_and_tail([data.item_ids[item] for item in items], counts, share)
        earlier = replace(earlier, item_ids=ids, item_groups=groups)
    else:
        earlier = _with_items(earlier, items)
    users = indices_in(data.user_ids, earlier.user_ids)
    return split_by_date(earlier, events, users, indices_in(data.item_ids, earlier.item_ids), dates)


def other_split(data: Dataset, number: int) -> Dataset:
    """Return a sweep's further split: an earlier period if there are any, or else a random one."""
    return earlier_period(data, number) if periods_of(data) else resplit(data, number)
