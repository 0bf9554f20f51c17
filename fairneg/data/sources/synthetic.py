"""Generated data with latent tastes, long-tailed popularity and unequal groups."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset
from fairneg.data.options import merge_options
from fairneg.data.preprocessing.pipeline import assemble
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.stable_random import Draws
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
    """Generate a data set of exactly this size, named `synthetic`.

    A taste is a distribution over the items: log-normal popularity times the exponential of a
    latent affinity. Each user draws from a main and a second taste. The groups have equally many
    items, but demand falls from the first group to the last, so a model trained with uniform
    negatives neglects the later ones. Memory grows with the interactions, not with users x items.
    """
    size = {"users": users, "items": items, "interactions": interactions, "groups": groups}
    _check(size, seed)
    options = merge_options(None, {"split_seed": split_seed})
    draws = Draws(seed)
    item_groups = np.arange(items) % groups
    cumulative = _tastes(item_groups, draws)
    tastes = (draws.uniform(2 * users) * TASTES).astype(np.int64).reshape(users, 2)
    quotas = _quotas(users, interactions, items // 2, draws)
    ends = np.cumsum(quotas)
    # One pair is set aside for each item, so that none goes unused.
    owners = np.searchsorted(ends, np.arange(items) * interactions // items, side="right")
    reserved = owners * items + np.arange(items)

    blocks = []
    for block in np.array_split(np.arange(users), min(users, interactions // BLOCK + 1)):
        own = reserved[(block[0] <= owners) & (owners <= block[-1])] - block[0] * items
        keys = _fill(own, quotas[block], tastes[block], cumulative, draws)
        blocks.append((keys % items).astype(np.int32))

    item_ids, group_names = _ids("i", items), [frozenset({name}) for name in _ids("group-", groups)]
    rows = RawInteractions(
        name="synthetic",
        source="the generated data",
        users=Column(np.repeat(np.arange(users, dtype=np.int32), quotas), _ids("u", users)),
        items=Column(np.concatenate(blocks), item_ids),
        labels={item: group_names[at % groups] for at, item in enumerate(item_ids)},
        synthetic=True,
        origin={"generator": {key: int(value) for key, value in (size | {"seed": seed}).items()}},
    )
    return assemble(rows, options, usable=False)


def _check(size: dict[str, int], seed: int) -> None:
    least = {"users": 2, "items": 2 * MIN_PER_USER, "interactions": 1, "groups": 2, "seed": 0}
    for name, value in (size | {"seed": seed}).items():
        if not isinstance(value, Integral) or not least[name] <= int(value) < 2**31:
            raise InputError(
                f"{name} cannot be {value!r}: give a whole number from {least[name]} to 2**31 - 1."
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
    """Padded, so that the order of the text is that of the numbers."""
    width = len(str(count))
    return [f"{prefix}{number:0{width}}" for number in range(1, count + 1)]


def _tastes(item_groups: NDArray[np.int64], draws: Draws) -> NDArray[np.float64]:
    """Each taste's cumulative distribution over the items, plus its number: (tastes, items)."""
    items = len(item_groups)
    directions = draws.normal(TASTES * TASTE_DIM).reshape(TASTES, TASTE_DIM)
    factors = draws.normal(items * TASTE_DIM).reshape(items, TASTE_DIM)
    factors *= np.sqrt(TASTE_DIM) / np.linalg.norm(factors, axis=1, keepdims=True)
    directions *= np.sqrt(TASTE_DIM) / np.linalg.norm(directions, axis=1, keepdims=True)
    weights = np.exp(
        TASTE_SHARPNESS * directions @ factors.T + POPULARITY_SPREAD * draws.normal(items)
    )
    demand = LAST_GROUP_DEMAND ** np.linspace(0, 1, item_groups.max() + 1)
    for taste in weights:
        taste *= (demand / np.bincount(item_groups, taste))[item_groups]
    cumulative = np.cumsum(weights, axis=1)
    return cumulative / cumulative[:, -1:] + np.arange(TASTES)[:, None]


def _quotas(users: int, total: int, most: int, draws: Draws) -> NDArray[np.int64]:
    """Log-normal numbers of interactions per user that add up to `total`."""
    activity = np.exp(0.6 * draws.normal(users))
    quotas = np.full(users, MIN_PER_USER)
    while left := total - int(quotas.sum()):
        shares = np.cumsum(activity * (quotas < most))
        extra = np.diff(np.rint(shares / shares[-1] * left).astype(np.int64), prepend=0)
        quotas = np.minimum(quotas + extra, most)
    return quotas


def _fill(
    keys: NDArray[np.int64],
    quotas: NDArray[np.int64],
    tastes: NDArray[np.int64],
    cumulative: NDArray[np.float64],
    draws: Draws,
) -> NDArray[np.int64]:
    """Add distinct pairs to the sorted `keys` (user * items + item) until the quotas are met."""
    items = cumulative.shape[1]
    missing = quotas - np.bincount(keys // items, minlength=len(quotas))
    rounds = 0
    while missing.any():
        users = np.repeat(np.arange(len(quotas)), missing)
        taste = tastes[users, (draws.uniform(len(users)) > MAIN_TASTE_SHARE).astype(np.int64)]
        lots = draws.uniform(len(users))
        # A user who has used up their tastes would draw repeats almost for ever.
        if rounds < 20:
            drawn = np.searchsorted(cumulative.ravel(), taste + lots) % items
        else:
            drawn = (lots * items).astype(np.int64)
        new = np.sort(users * items + drawn)
        new = new[np.diff(new, prepend=-1) != 0]
        at = np.searchsorted(keys, new)
        unseen = np.append(keys, -1)[at] != new
        keys = np.insert(keys, at[unseen], new[unseen])
        missing -= np.bincount(new[unseen] // items, minlength=len(quotas))
        rounds += 1
    return keys
