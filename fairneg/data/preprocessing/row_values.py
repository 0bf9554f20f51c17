"""Give a data set what its raw rows have beyond their pairs: weights, and later periods."""

from dataclasses import replace

import numpy as np

from fairneg.data.dataset import Dataset
from fairneg.data.events import WEIGHT, Events
from fairneg.data.options import DataOptions
from fairneg.data.periods import Dates
from fairneg.data.preprocessing.date_split import split_by_date
from fairneg.data.preprocessing.filters import frequent
from fairneg.data.preprocessing.group_choice import groups_of_new_items
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.split import with_events
from fairneg.data.table import LIST_SEPARATOR, indices_in


def with_weights(data: Dataset, rows: RawInteractions, options: DataOptions) -> Dataset:
    """Return `data` with the summed weights of each pair's rows."""
    events = rows.events(options.min_rating)
    events = replace(events, values={WEIGHT: events.values[WEIGHT]}).merged()
    if data.test_only:
        user_ids, item_ids, _ = zip(*data.test_only, strict=True)
        theirs = Events(
            indices_in(user_ids, rows.users.values), indices_in(item_ids, rows.items.values)
        )
        found = events.take(np.searchsorted(events.keys, theirs.keys))
        data = replace(data, test_only_values=found.values)
    users = indices_in(rows.users.values, data.user_ids)
    return with_events(data, events.renumbered(users, indices_in(rows.items.values, data.item_ids)))


def with_later_rows(
    data: Dataset, rows: RawInteractions, dates: Dates, options: DataOptions
) -> Dataset:
    """Add validation and test to the data set of the training period.

    The rows of new users and items are kept for a refit, if they pass the filters over all periods.
    """
    users = indices_in(rows.users.values, data.user_ids)
    items = indices_in(rows.items.values, data.item_ids)
    groups = [
        new if item < 0 else [data.group_names[g] for g in data.membership.groups_of(item)]
        for item, new in zip(items.tolist(), groups_of_new_items(data, rows, options), strict=True)
    ]
    events = rows.events(options.min_rating)
    events = events.take(np.array(list(map(bool, groups)))[events.items]).merged()
    is_new = (users[events.users] < 0) | (items[events.items] < 0)
    new = events.take(is_new & frequent(events, data.origin["min_count"], options.k_core))
    cells = list(map(LIST_SEPARATOR.join, groups))
    return replace(
        split_by_date(data, events, users, items, dates),
        test_only=tuple(
            (rows.users.values[user], rows.items.values[item], cells[item])
            for user, item in zip(new.users.tolist(), new.items.tolist(), strict=True)
        ),
        test_only_values=new.values,
    )
