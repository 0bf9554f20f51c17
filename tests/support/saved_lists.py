"""Recompute a run's metrics from what its saved model recommends."""

from tempfile import TemporaryDirectory

import numpy as np

from fairneg import load_model, save_model
from tests.support import oracles
from tests.support.datasets import item_sets


def served_metrics(result, split, users=None):
    """Return the oracle's metrics on a split, for all users or those with the given indices."""
    data, ks, exclude = result.data, result.config.ks, "train"
    known, held_out = item_sets(data.train), item_sets(data.splits[split])
    if split == "test" and result.config.mask_valid:
        known, exclude = item_sets(data.train.union(data.valid)), "train+valid"
    if split == "test" and result.config.refit_for_test:
        known = item_sets(data.train.union(data.valid))
    if users is not None:
        held_out = [row if user in users else set() for user, row in enumerate(held_out)]
    with TemporaryDirectory() as folder:
        save_model(result, folder)
        lists = load_model(folder).recommend(k=max(ks), exclude=exclude)
    scores = [[0.0] * data.n_items for _ in data.user_ids]
    for user, rank, item, _ in lists.values.tolist():
        scores[int(user[1:])][int(item[1:])] = 1 / rank
    groups = data.item_groups.tolist()
    return {
        key: value
        for k in ks
        for key, value in oracles.metrics(
            scores, known, held_out, groups, k, oracles.user_groups_of(data)
        ).items()
    }


def served_ranks(result, k, exclude="train", **options):
    """Return (users, items) the rank that the saved model gives each item, or infinity."""
    data = result.data
    with TemporaryDirectory() as folder:
        save_model(result, folder)
        lists = load_model(folder).recommend(k=k, exclude=exclude, **options)
    ranks = np.full((data.n_users, data.n_items), np.inf)
    users = list(map(data.user_ids.index, lists["user"]))
    ranks[users, list(map(data.item_ids.index, lists["item"]))] = lists["rank"]
    return ranks
