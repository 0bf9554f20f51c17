"""Tiny data sets, built without the loaders."""

from dataclasses import replace
from functools import cache

import numpy as np

from fairneg.data import Dataset, Interactions
from fairneg.data.membership import arrange


def interactions(rows):
    """Build Interactions from one collection of item indices per user."""
    users = [user for user, row in enumerate(rows) for _ in row]
    return Interactions.from_pairs(users, [item for row in rows for item in row], len(rows))


def item_sets(split):
    """Return each user's set of item indices."""
    return [set(row.tolist()) for row in np.split(split.items, split.starts[1:-1])]


def dataset(group_sizes, train, valid=None, test=None):
    """Build a Dataset from per-user item lists. Groups are named g0, g1 and so on."""
    return Dataset(
        name="tiny",
        user_ids=tuple(f"u{user}" for user in range(len(train))),
        item_ids=tuple(f"i{item}" for item in range(sum(group_sizes))),
        group_names=tuple(f"g{group}" for group in range(len(group_sizes))),
        item_groups=np.repeat(np.arange(len(group_sizes), dtype=np.int32), group_sizes),
        train=interactions(train),
        valid=interactions(valid or [()] * len(train)),
        test=interactions(test) if test else None,
    )


def random_dataset(seed, n_users, group_sizes, density=0.5):
    """Return random data with uneven user activity.

    User 0 has a validation item, and user 1 a test item, in every group.
    """
    rng, n_items = np.random.default_rng(seed), sum(group_sizes)
    active = rng.random((n_users, n_items)) < 2 * density * rng.random((n_users, 1))
    split = np.where(active, rng.choice(3, active.shape, p=[0.6, 0.2, 0.2]), -1)
    firsts = np.cumsum([0, *group_sizes[:-1]])
    split[0, firsts], split[1, firsts] = 1, 2
    rows = [[np.flatnonzero(row == part).tolist() for row in split] for part in range(3)]
    return dataset(group_sizes, *rows)


def with_user_groups(data, n_groups=2, seed=0):
    """Put the first users into two groups, and the others into any group or none."""
    groups = np.random.default_rng(seed).integers(-1, n_groups, data.n_users).astype(np.int32)
    groups[:4] = 0, 0, 1, 1
    return replace(data, user_group_names=tuple("ABCDEFG"[:n_groups]), user_groups=groups)


@cache
def edge_case_dataset(n_users=70):
    """Return nine items in three groups, with users that cycle through a sampler's edge cases."""
    kinds = [
        [0, 4, 7],
        [],
        [0, 1, 2, 6],  # The whole first group.
        list(range(9)),
        [3, 4],  # The whole middle group.
        [0, 1, 2, 3, 5, 6, 7, 8],  # All but one item.
        [3, 4, 5, 6, 7, 8],  # The last two groups.
        [8],
    ]
    train = [kinds[user % len(kinds)] for user in range(n_users)]
    valid = [[0, 3, 5] if not row else [] for row in train]
    return dataset((3, 2, 4), train, valid)


@cache
def tastes_dataset(seed=0, clusters=4):
    """Return easily learned data: 80 users in clusters, each liking its own 12 of 48 items."""
    rng = np.random.default_rng(seed)
    liked = [rng.permutation(np.arange(user % clusters, 48, 4)).tolist() for user in range(80)]
    parts = (slice(0, 7), slice(7, 9), slice(9, 11))
    return dataset((32, 16), *([row[part] for row in liked] for part in parts))


def learnable_dataset(method):
    """Return data that a method class has to learn. A closed form need not be personalised."""
    return tastes_dataset(clusters=1) if method.is_closed_form else tastes_dataset()


def with_scores(data, scores):
    """Attach (users, items) scores, for the methods in `own_methods` to return."""
    return replace(data, origin={"scores": np.asarray(scores).tolist()})


@cache
def biased_dataset(seed=0, n_users=600, group_sizes=(36, 24)):
    """Return data in which each group is less popular than the last, with the true log-odds."""
    rng, n_items = np.random.default_rng(seed), sum(group_sizes)
    tastes = 0.6 * rng.normal(size=(n_users, 3)) @ rng.normal(size=(3, n_items))
    by_group = np.repeat(np.linspace(-1.4, -2.4, len(group_sizes)), group_sizes)
    logits = tastes + by_group + 0.3 * rng.normal(size=n_items)
    active = rng.logistic(size=logits.shape) < logits
    split = np.where(active, rng.choice(3, active.shape, p=[0.6, 0.2, 0.2]), -1)
    rows = [[np.flatnonzero(row == part).tolist() for row in split] for part in range(3)]
    return with_scores(dataset(group_sizes, *rows), logits)


def dense(data, split):
    """Return a split as a (users, items) matrix of zeros and ones."""
    return np.array(
        [[item in row for item in range(data.n_items)] for row in item_sets(split)], float
    )


def with_memberships(data, groups, attributes=None):
    """Give item i the groups `groups[i]`, and renumber the items, which keep their ids."""
    order, item_groups, combinations = arrange([tuple(each) for each in groups])
    moved, origin = order.argsort(), data.origin
    if "scores" in origin:
        origin = {"scores": np.array(origin["scores"])[:, order].tolist()}
    return replace(
        data,
        item_ids=tuple(data.item_ids[item] for item in order),
        group_names=tuple(f"g{group}" for group in range(max(map(max, groups)) + 1)),
        item_groups=item_groups,
        combinations=combinations,
        attributes=attributes or {},
        origin=origin,
        **{
            name: Interactions.from_pairs(split.users, moved[split.items], data.n_users)
            for name, split in data.splits.items()
        },
    )


@cache
def overlapping_dataset(seed=0, n_users=900, with_city=False):
    """Return biased data with its (items, groups) matrix: 3 overlapping genres, and 2 cities."""
    data, rng = biased_dataset(seed, n_users, (24, 20, 16)), np.random.default_rng(seed)
    groups = [{int(g), *rng.integers(3, size=rng.integers(2)).tolist()} for g in data.item_groups]
    if with_city:
        appeal = np.array(data.origin["scores"]).mean(0) + 0.5 * rng.normal(size=data.n_items)
        groups = [
            each | {3 + int(a < np.median(appeal))} for each, a in zip(groups, appeal, strict=True)
        ]
    data = with_memberships(data, groups, {"genre": 3, "city": 2} if with_city else None)
    members = [[g in groups[int(id[1:])] for g in range(data.n_groups)] for id in data.item_ids]
    return data, np.array(members, float)
