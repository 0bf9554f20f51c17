"""Split interactions into training, validation and test."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Interactions
from fairneg.data.stable_random import random_bits

SPLITS = ("train", "valid", "test")
TRAIN, VALID, TEST = range(3)


def _keys(pairs: Interactions) -> NDArray[np.int64]:
    return pairs.users.astype(np.int64) << 32 | pairs.items


def _shuffled(pairs: Interactions, seed: int) -> NDArray[np.int64]:
    """The pairs' places, by user, and within a user at random."""
    lots = (random_bits(_keys(pairs), seed) >> np.uint64(32)).astype(np.int64)
    return np.argsort(pairs.users.astype(np.int64) << 32 | lots, kind="stable")


def _first(pairs: Interactions, sizes: NDArray[np.int64]) -> NDArray[np.bool_]:
    """In an order by user, which places are among each user's first `sizes`."""
    return np.arange(len(pairs)) < np.repeat(pairs.starts[:-1] + sizes, pairs.counts)


def _dealt(pairs: Interactions, parts: NDArray[Any]) -> dict[str, Interactions]:
    users, count = pairs.users, len(pairs.counts)
    return {
        name: Interactions.from_pairs(users[parts == at], pairs.items[parts == at], count)
        for at, name in enumerate(SPLITS)
    }


def split_at_random(pairs: Interactions, seed: int) -> dict[str, Interactions]:
    """Hold out 40% of each user's pairs, rounded down; deal those evenly to validation and test.

    Every user keeps a training pair.
    """
    held = _shuffled(pairs, seed)[_first(pairs, pairs.counts * 2 // 5)]
    held = held[np.argsort(random_bits(_keys(pairs)[held], seed, stream=1))]
    parts = np.zeros(len(pairs), np.int8)
    parts[held[0::2]], parts[held[1::2]] = VALID, TEST
    return _dealt(pairs, parts)


def split_by_time(pairs: Interactions, times: NDArray[Any], seed: int) -> dict[str, Interactions]:
    """Hold out each user's latest 40%: the earlier half for validation, the later for test.

    The seed orders equal times, and says which half gets an odd one.
    """
    shuffled, held = _shuffled(pairs, seed), pairs.counts * 2 // 5
    latest_first = shuffled[np.lexsort((-times[shuffled], pairs.users))]
    coins = (random_bits(np.arange(len(held)), seed, stream=1) & np.uint64(1)).astype(np.int64)
    parts = np.zeros(len(pairs), np.int8)
    parts[latest_first[_first(pairs, held)]] = VALID
    parts[latest_first[_first(pairs, (held + coins) // 2)]] = TEST
    return _dealt(pairs, parts)


def split_as_given(pairs: Interactions, parts: NDArray[Any], seed: int) -> dict[str, Interactions]:
    """If no pair is given for validation, a quarter of each user's training pairs are taken."""
    splits = _dealt(pairs, parts)
    if len(splits["valid"]):
        return splits
    train = splits["train"]
    carved = np.zeros(len(train), np.int8)
    carved[_shuffled(train, seed)[_first(train, train.counts // 4)]] = VALID
    return _dealt(train, carved) | {"test": splits["test"]}
