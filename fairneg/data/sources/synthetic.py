"""Generate synthetic data with latent tastes, long-tailed popularity and unequal groups."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset
from fairneg.data.options import merge_options
from fairneg.data.preprocessing.pipeline import assemble
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.stable_random import RandomStream
from fairneg.data.table import Column
from fairneg.errors import InputError

TASTES = 24
TASTE_DIM = 8
TASTE_SHARPNESS = 1.0
MAIN_TASTE_SHARE = 0.7
POPULARITY_SPREAD = 0.5
LAST_GROUP_DEMAND = 0.22
MIN_PER_USER = 5
BLOCK = 1 << 18


def generate(
    users: int = 1200,
    items: int = 300,
    interactions: int = 40_000,
    groups: int = 2,
    seed: int = 0,
    split_seed: int = 0,
) -> Dataset:
    """Generate a synthetic data set of exactly the given size.

    A taste is a distribution over the items: log-normal popularity times the exponential of a
    latent affinity. Each user draws items from a mixture of two tastes. The groups have equally
    many items, but demand falls from the first group to the last, so a model trained with uniform
    negatives neglects the later groups. Memory grows with the interactions, not with users x items.

    Args:
        users: The number of users; at least 2.
        items: The number of items; at least 10.
        interactions: The number of distinct (user, item) pairs: at least 5 per user and 1 per item,
            and at most half of the items per user.
        groups: The number of item groups, from 2 to `items`, and at most 100,000.
        seed: The seed of the generator.
        split_seed: The seed of the split into training, validation and test.

    Returns:
        The split data set, named `synthetic`.

    Raises:
        InputError: If a size or a seed is out of range.
    """
    size = {"users": users, "items": items, "interactions": interactions, "groups": groups}
    _check_size(size, seed)
    options = merge_options(None, {"split_seed": split_seed})
    rng = RandomStream(seed)
    item_groups = np.arange(items) % groups
    cumulative = _taste_cdfs(item_groups, rng)
    tastes = (rng.uniform(2 * users) * TASTES).astype(np.int64).reshape(users, 2)
    quotas = _quotas(users, interactions, items // 2, rng)
    ends = np.cumsum(quotas)
    # Reserve one pair for each item, so that every item has an interaction.
    owners = np.searchsorted(ends, np.arange(items) * interactions // items, side="right")
    reserved = owners * items + np.arange(items)

    blocks = []
    for block in np.array_split(np.arange(users), min(users, interactions // BLOCK + 1)):
        block_reserved = reserved[(block[0] <= owners) & (owners <= block[-1])] - block[0] * items
        keys = _sample_pairs(
            block_reserved,
            quotas=quotas[block],
            tastes=tastes[block],
            cumulative=cumulative,
            rng=rng,
        )
        blocks.append((keys % items).astype(np.int32))

    item_ids, group_names = _ids("i", items), [(name,) for name in _ids("group-", groups)]
    rows = RawInteractions(
        name="synthetic",
        source="the generated data",
        users=Column(np.repeat(np.arange(users, dtype=np.int32), quotas), _ids("u", users)),
        items=Column(np.concatenate(blocks), item_ids),
        labels={"": {item: group_names[index % groups] for index, item in enumerate(item_ids)}},
        synthetic=True,
        origin={"generator": {key: int(value) for key, value in (size | {"seed": seed}).items()}},
    )
    return assemble(rows, options, strict=False)


def _check_size(size: dict[str, int], seed: int) -> None:
    minimum = {"users": 2, "items": 2 * MIN_PER_USER, "interactions": 1, "groups": 2, "seed": 0}
    for name, value in (size | {"seed": seed}).items():
        if not isinstance(value, Integral) or not minimum[name] <= int(value) < 2**31:
            raise InputError(
                f"{name} cannot be {value!r}: "
                f"give a whole number from {minimum[name]} to 2**31 - 1."
            )
    users, items = size["users"], size["items"]
    if size["groups"] > items:
        raise InputError(
            f"{items} items cannot fill {size['groups']} groups. Ask for fewer groups."
        )
    low, high = max(MIN_PER_USER * users, items), users * (items // 2)
    if not low <= size["interactions"] <= high:
        raise InputError(
            f"{users:,} users and {items:,} items take from {low:,} to {high:,} interactions, "
            f"not {size['interactions']:,}. Change one of the three."
        )


def _ids(prefix: str, count: int) -> list[str]:
    """Return zero-padded ids, which sort as text in numerical order."""
    width = len(str(count))
    return [f"{prefix}{number:0{width}}" for number in range(1, count + 1)]


def _taste_cdfs(item_groups: NDArray[np.int64], rng: RandomStream) -> NDArray[np.float64]:
    """Return each taste's cumulative distribution over the items: (tastes, items).

    Row t is offset by t, so that one binary search of the flattened array samples from any taste.
    """
    items = len(item_groups)
    directions = rng.normal(TASTES * TASTE_DIM).reshape(TASTES, TASTE_DIM)
    factors = rng.normal(items * TASTE_DIM).reshape(items, TASTE_DIM)
    factors *= np.sqrt(TASTE_DIM) / np.linalg.norm(factors, axis=1, keepdims=True)
    directions *= np.sqrt(TASTE_DIM) / np.linalg.norm(directions, axis=1, keepdims=True)
    weights = np.exp(
        TASTE_SHARPNESS * directions @ factors.T + POPULARITY_SPREAD * rng.normal(items)
    )
    demand = LAST_GROUP_DEMAND ** np.linspace(0, 1, item_groups.max() + 1)
    for taste in weights:
        taste *= (demand / np.bincount(item_groups, taste))[item_groups]
    cumulative = np.cumsum(weights, axis=1)
    return cumulative / cumulative[:, -1:] + np.arange(TASTES)[:, None]


def _quotas(users: int, total: int, maximum: int, rng: RandomStream) -> NDArray[np.int64]:
    """Draw a log-normal number of interactions for each user; the numbers sum to `total`."""
    activity = np.exp(0.6 * rng.normal(users))
    quotas = np.full(users, MIN_PER_USER)
    while remaining := total - int(quotas.sum()):
        shares = np.cumsum(activity * (quotas < maximum))
        extra = np.diff(np.rint(shares / shares[-1] * remaining).astype(np.int64), prepend=0)
        quotas = np.minimum(quotas + extra, maximum)
    return quotas


def _sample_pairs(
    keys: NDArray[np.int64],
    quotas: NDArray[np.int64],
    tastes: NDArray[np.int64],
    cumulative: NDArray[np.float64],
    rng: RandomStream,
) -> NDArray[np.int64]:
    """Add distinct pairs to the sorted `keys` (user * items + item) until the quotas are met."""
    items = cumulative.shape[1]
    missing = quotas - np.bincount(keys // items, minlength=len(quotas))
    rounds = 0
    while missing.any():
        users = np.repeat(np.arange(len(quotas)), missing)
        taste = tastes[users, (rng.uniform(len(users)) > MAIN_TASTE_SHARE).astype(np.int64)]
        uniform = rng.uniform(len(users))
        # A user who has all their likely items mostly draws duplicates, so fall back on uniform.
        if rounds < 20:
            drawn = np.searchsorted(cumulative.ravel(), taste + uniform) % items
        else:
            drawn = (uniform * items).astype(np.int64)
        new = np.sort(users * items + drawn)
        new = new[np.diff(new, prepend=-1) != 0]
        index = np.searchsorted(keys, new)
        unseen = np.append(keys, -1)[index] != new
        keys = np.insert(keys, index[unseen], new[unseen])
        missing -= np.bincount(new[unseen] // items, minlength=len(quotas))
        rounds += 1
    return keys
