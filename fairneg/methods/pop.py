"""Recommend the most popular items to everyone."""

import numpy as np
import torch

from fairneg.data import Dataset
from fairneg.methods.closed_form import ClosedFormMethod
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig


class PopularityConfig(TrainConfig):
    """The settings of `pop`, which has none of its own."""

    def unused_settings(self) -> dict[str, str]:
        keys = (*ClosedFormMethod.unshared_settings, "max_disparity")
        return super().unused_settings() | dict.fromkeys(keys, "pop only counts interactions")


class Popularity(ClosedFormMethod):
    """An item's score is the share of users who have it in the training split."""

    name = "pop"
    is_baseline = True
    rerank_scale = "probability"
    Config = PopularityConfig

    @classmethod
    def peak_bytes(cls, config: TrainConfig, data: Dataset) -> int:
        return 2 * 4 * (data.n_users + data.n_items)

    def fit(self) -> Embeddings:
        data = self.data
        shares = np.bincount(data.train.items, minlength=data.n_items) / data.n_users
        items = torch.tensor(shares[:, None], dtype=torch.float32, device=self.device)
        return Embeddings(items.new_ones(data.n_users, 1), items)
