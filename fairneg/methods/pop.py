"""Recommend the most popular items to everyone."""

import numpy as np
import torch

from fairneg.data import Dataset
from fairneg.methods.closed_form import ClosedFormMethod
from fairneg.methods.pair_weights import RecencyConfig, pair_weights
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig


class PopularityConfig(RecencyConfig):
    """The settings of `pop`."""

    def unused_settings(self) -> dict[str, str]:
        keys = (*ClosedFormMethod.unshared_settings, "max_disparity")
        return super().unused_settings() | dict.fromkeys(keys, "pop only counts interactions")


class Popularity(ClosedFormMethod):
    """An item's score is the share of users who have it in the training split."""

    name = "pop"
    is_baseline = True
    uses_weights = True
    rerank_scale = "probability"
    Config = PopularityConfig
    config: PopularityConfig

    @classmethod
    def peak_bytes(cls, config: TrainConfig, data: Dataset) -> int:
        return 2 * 4 * (data.n_users + data.n_items)

    def fit(self) -> Embeddings:
        data, weights = self.data, pair_weights(self.data.train, self.config.recency)
        shares = np.bincount(data.train.items, weights, data.n_items) / data.n_users
        items = torch.tensor(shares[:, None], dtype=torch.float32, device=self.device)
        return Embeddings(items.new_ones(data.n_users, 1), items)
