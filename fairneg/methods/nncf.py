"""Popularity-based negative sampling, which Chen et al. 2023 call NNCF."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from fairneg.engines.negatives import Negatives
from fairneg.methods.base import BprMethod
from fairneg.settings.config import TrainConfig


class NncfConfig(TrainConfig):
    """NNCF's settings."""

    popularity_power: float = Field(0.5, ge=0, le=10)
    """An item's sampling weight is its training interaction count to this power; 0 is uniform."""


class Nncf(BprMethod):
    """Samples popular items more often as negatives."""

    name = "nncf"
    is_baseline = True
    Config = NncfConfig
    config: NncfConfig
    backbone_defaults: ClassVar = {"mf": {"lr": 0.003}}
    space: ClassVar = {"popularity_power": {"low": 0.1, "high": 1.0}}

    def negatives(self) -> Negatives:
        counts = np.bincount(self.data.train.items, minlength=self.data.n_items)
        return Negatives(item_weights=counts.astype(np.float64) ** self.config.popularity_power)
