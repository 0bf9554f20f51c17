"""Interactions with times and weights, and their pairs under the original ids."""

from collections import Counter

import numpy as np
import pandas as pd

DAY = 86_400


def dated_rows(size=2500, seed=0):
    """Return rows from day 0 to 99, with repeated pairs, and users and items that join late."""
    rng = np.random.default_rng(seed)
    time = rng.integers(0, 100, size)
    users, items = rng.integers(0, 40 + time // 4), rng.integers(0, 35 + time // 5)
    return pd.DataFrame(
        {
            "user": [f"u{user}" for user in users],
            "item": [f"i{item}" for item in items],
            "group": np.array(["A", "B", "C"])[items % 3],
            "shop": np.array(["x", "y"])[items % 2],
            "time": time,
            "stars": rng.integers(1, 6, size).astype(float),
        }
    )


def pairs_of(data, name):
    split = data.splits[name]
    pairs = zip(split.users, split.items, strict=True)
    return {(data.user_ids[user], data.item_ids[item]) for user, item in pairs}


def weights_of(data, split):
    events, sums = split.events, Counter()
    for user, item, weight in zip(events.users, events.items, events.values["weight"], strict=True):
        sums[data.user_ids[user], data.item_ids[item]] += weight
    return dict(sums)
