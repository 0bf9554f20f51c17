"""Novelty (Zhou et al., PNAS 2010): a metric that is a mean over users."""

import math

import numpy as np

from fairneg import Lists, Metric


class Novelty(Metric):
    name = "novelty"
    higher_is_better = True
    range = (0, math.inf)
    definition = "how rare the items in a user's top {k} are, in bits"
    goal = "recommends little-known items"

    def per_user(self, lists: Lists) -> np.ndarray:
        counts = np.bincount(self.data.train.items, minlength=self.data.n_items)
        bits = -np.log2(counts.clip(1) / self.data.n_users)
        is_listed = lists.items >= 0
        return (bits[lists.items] * is_listed).sum(1) / is_listed.sum(1).clip(1)
