"""Split interactions into training, validation and test."""

from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.events import Events
from fairneg.data.stable_random import random_bits

SPLITS = ("train", "valid", "test")
TRAIN, VALID, TEST = range(3)


class Splits(TypedDict):
    """The three splits, under the names that a `Dataset` has for them."""

    train: Interactions
    valid: Interactions
    test: Interactions


def _keys(pairs: Interactions) -> NDArray[np.int64]:
    return pairs.users.astype(np.int64) << 32 | pairs.items


def _shuffle_per_user(pairs: Interactions, seed: int) -> NDArray[np.int64]:
    """Return the pairs' indices, sorted by user and shuffled within each user."""
    random_keys = (random_bits(_keys(pairs), seed) >> np.uint64(32)).astype(np.int64)
    return np.argsort(pairs.users.astype(np.int64) << 32 | random_keys, kind="stable")


def _first_per_user(pairs: Interactions, sizes: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return a mask of the first `sizes[u]` positions of each user u, for pairs sorted by user."""
    return np.arange(len(pairs)) < np.repeat(pairs.starts[:-1] + sizes, pairs.counts)


def _partition(pairs: Interactions, labels: NDArray[Any]) -> Splits:
    """Partition the pairs by their labels: `TRAIN`, `VALID` or `TEST`."""
    users, count = pairs.users, len(pairs.counts)
    masks = (labels == label for label in (TRAIN, VALID, TEST))
    train, valid, test = (Interactions.from_pairs(users[m], pairs.items[m], count) for m in masks)
    return Splits(train=train, valid=valid, test=test)


def split_at_random(pairs: Interactions, seed: int) -> Splits:
    """Hold out a random 40% of each user's pairs, rounded down.

    The held-out pairs of all users are divided evenly between validation and test. Every user keeps
    at least one training pair.
    """
    held_out = _shuffle_per_user(pairs, seed)[_first_per_user(pairs, pairs.counts * 2 // 5)]
    held_out = held_out[np.argsort(random_bits(_keys(pairs)[held_out], seed, stream=1))]
    labels = np.zeros(len(pairs), np.int8)
    labels[held_out[0::2]], labels[held_out[1::2]] = VALID, TEST
    return _partition(pairs, labels)


def with_events(data: Dataset, events: Events) -> Dataset:
    """Return `data` with the rows of `events` behind the pairs of each of its splits."""
    train, valid, test = (
        Interactions.from_events(events.take(np.isin(events.keys, _keys(split))), data.n_users)
        for split in data.splits.values()
    )
    return replace(data, train=train, valid=valid, test=test)


def resplit(data: Dataset, offset: int) -> Dataset:
    """Split a whole data set again at random, with its own split seed plus `offset`."""
    seed = int(data.origin.get("split_seed", 0)) + offset
    pairs = data.all_interactions()
    data = replace(data, origin=data.origin | {"split_seed": seed}, **split_at_random(pairs, seed))
    return data if pairs.events is None else with_events(data, pairs.events)


def has_own_test_split(data: Dataset) -> bool:
    """Return whether a data set's test split came with its interactions, or follows a date."""
    return not (data.test is None or data.origin.get("split") == "time" or is_split_at_random(data))


def is_split_at_random(data: Dataset) -> bool:
    """Return whether a whole data set's split is the one that `split_at_random` makes."""
    if data.origin.get("split") in ("time", "date"):
        return False
    again = resplit(data, 0)
    if "head_share" in data.origin:  # The items were renumbered after the split.
        is_same_size = np.array_equal(again.train.starts, data.train.starts)
        return is_same_size and "test" not in data.origin
    return again.fingerprint == data.fingerprint


def split_by_time(pairs: Interactions, times: NDArray[Any], seed: int) -> Splits:
    """Hold out each user's latest 40%: the earlier half for validation, the later for test.

    The seed breaks ties between equal timestamps, and decides which half gets the extra pair when a
    user's held-out count is odd.
    """
    shuffled, held_out = _shuffle_per_user(pairs, seed), pairs.counts * 2 // 5
    latest_first = shuffled[np.lexsort((-times[shuffled], pairs.users))]
    coin_flips = (random_bits(np.arange(len(held_out)), seed, stream=1) & np.uint64(1)).astype(
        np.int64
    )
    labels = np.zeros(len(pairs), np.int8)
    labels[latest_first[_first_per_user(pairs, held_out)]] = VALID
    labels[latest_first[_first_per_user(pairs, (held_out + coin_flips) // 2)]] = TEST
    return _partition(pairs, labels)


def split_as_given(pairs: Interactions, labels: NDArray[Any], seed: int) -> Splits:
    """Split the pairs by the labels that the user gave.

    If no pair is labelled for validation, hold out a random quarter of each user's training pairs.
    """
    splits = _partition(pairs, labels)
    if len(splits["valid"]):
        return splits
    train = splits["train"]
    train_labels = np.zeros(len(train), np.int8)
    train_labels[_shuffle_per_user(train, seed)[_first_per_user(train, train.counts // 4)]] = VALID
    return _partition(train, train_labels) | {"test": splits["test"]}
