"""A blend of EASE with a BPR model that is trained on hard negatives."""

from typing import ClassVar

import torch
from pydantic import Field

from fairneg.data import Dataset
from fairneg.engines.negatives import Negatives
from fairneg.methods.base import BprMethod
from fairneg.methods.ease import Ease, fit_ease
from fairneg.scorers import BlendedModel
from fairneg.settings.config import TrainConfig

_DEGREE_POWER = 0.25


class BlendConfig(TrainConfig):
    """The blend's settings. `dim`, `l2` and `lr` are those of its BPR model."""

    share: float = Field(0.2, gt=0, lt=1)
    """The BPR model's share of the blended log-odds. EASE has the rest."""
    ease_l2: float = Field(2.0, ge=1e-4, le=1e6)
    """EASE's `l2`."""
    tau: float = Field(0.5, ge=1e-3, le=1e6)
    """Temperature of the importance softmax; lower gives harder negatives."""


class Blend(BprMethod):
    """Scores by a weighted geometric mean of EASE's score and a BPR model's odds.

    The two are fitted apart, and the epoch is chosen by the metrics of their blend.
    """

    name = "blend"
    is_baseline = True
    Config = BlendConfig
    config: BlendConfig
    backbone_defaults: ClassVar = {
        "mf": {"dim": 64, "l2": 0.035, "lr": 0.003, "optimizer": "sparse_adam"}
    }
    space: ClassVar = {
        "share": {"low": 0.05, "high": 0.7},
        "ease_l2": {"low": 0.3, "high": 100, "log": True},
    }

    def __init__(self, config: BlendConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.ease = fit_ease(data, config.ease_l2, _DEGREE_POWER, _DEGREE_POWER, device)

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        return Ease.objection(data)

    @classmethod
    def peak_bytes(cls, config: BlendConfig, data: Dataset) -> int:
        return Ease.peak_bytes(config, data)

    def negatives(self) -> Negatives:
        return Negatives(tau=self.config.tau)

    def current_scorer(self) -> BlendedModel:
        users, items = self.embeddings()
        return BlendedModel(users * self.config.share / (1 - self.config.share), items, *self.ease)
