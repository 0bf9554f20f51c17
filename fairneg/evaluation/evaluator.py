"""Evaluate a model on a held-out split, by ranking all items."""

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.config import TrainConfig
from fairneg.data import Dataset, Interactions
from fairneg.engines.select import Ranker, make_ranker
from fairneg.errors import InputError
from fairneg.metrics import RankingCounts, by_group, disparity, gini
from fairneg.scorers import Scorer


def select_users(pairs: Interactions, users: NDArray[np.int64]) -> Interactions:
    """Return the interactions of `users`, with each user renumbered by position in `users`."""
    counts = pairs.counts[users]
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    positions = np.repeat(pairs.starts[users] - starts[:-1], counts) + np.arange(starts[-1])
    return Interactions(starts, pairs.items[positions])


class Evaluator:
    """Computes every metric for the users who have held-out items in one split."""

    def __init__(
        self, config: TrainConfig, data: Dataset, split: str, device: torch.device
    ) -> None:
        if split not in data.splits:
            raise InputError(f"This copy of {data.name} has no {split} split.")
        held_out, known = data.splits[split], data.train
        users = np.flatnonzero(held_out.counts)
        if split == "test" and config.mask_valid:
            known = known.union(data.valid)
        sampled = split == "valid" and config.eval_users is not None
        if sampled:
            # One sample for all seeds and configs, so that their results can be compared.
            users = np.sort(np.random.RandomState(0).permutation(users)[: config.eval_users])
        held_out, known = select_users(held_out, users), select_users(known, users)
        self.data, self.ks, self.n_users = data, config.ks, len(users)
        self.relevant = data.group_counts(held_out)
        self.candidates = len(users) * np.diff(data.group_starts) - data.group_counts(known)
        if not self.relevant.all():
            fix = "Raise eval_users." if sampled else "Exclude the group, or add interactions."
            group = data.group_names[self.relevant.argmin()]
            raise InputError(f"Group {group!r} has nothing held out in the {split} split. {fix}")
        self.users, self.known, self.held_out = users, known, held_out
        self.engine, self.device = config.engine, device
        self.ranker = make_ranker(config.engine, device, users, known, held_out)

    def ranker_for(self, rows: NDArray[np.int64]) -> Ranker:
        """Return a ranker for some of the evaluated users, given by their positions in `users`."""
        known, held_out = select_users(self.known, rows), select_users(self.held_out, rows)
        return make_ranker(self.engine, self.device, self.users[rows], known, held_out)

    def __call__(self, vectors: Scorer) -> dict[str, float]:
        """Return the metrics at each k, with each group's recall as `recall_at_<k>/<group>`."""
        return self.metrics(self.ranker.count(vectors, self.ks))

    def metrics(self, counts: RankingCounts) -> dict[str, float]:
        """Return the metrics of lists that have been counted for all of the evaluated users."""
        groups, group_sizes = self.data.item_groups, np.diff(self.data.group_starts)
        metrics: dict[str, float] = {}
        for row, k in enumerate(self.ks):
            hits, exposure = counts.hits[row], counts.exposure[row]
            precision, recall = hits.sum() / (k * self.n_users), counts.recall[row] / self.n_users
            recalls = np.bincount(groups, hits) / self.relevant
            group_exposure = np.bincount(groups, counts.discounted_exposure[row])
            values = {
                "ndcg": counts.ndcg[row] / self.n_users,
                "precision": precision,
                "recall": recall,
                "f1": 2 * precision * recall / (precision + recall) if recall else 0,
                "recall_disp": disparity(recalls),
                "recall_min": recalls.min(),
                "recall_avg": recalls.mean(),
                "exposure_disp": disparity(group_exposure / group_sizes),
                "rsp": disparity(np.bincount(groups, exposure) / self.candidates),
                "gini": gini(exposure),
                "coverage": np.count_nonzero(exposure) / len(exposure),
            }
            metrics |= {f"{name}_at_{k}": float(value) for name, value in values.items()}
            metrics |= by_group(f"recall_at_{k}", self.data.group_names, recalls)
        return metrics
