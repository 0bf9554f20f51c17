"""Dynamic negative sampling (Zhang et al. 2013)."""

from typing import ClassVar, Literal

from pydantic import Field

from fairneg.engines.negatives import Negatives
from fairneg.methods.base import BprMethod
from fairneg.settings.config import TrainConfig


class DnsConfig(TrainConfig):
    """DNS's settings."""

    sampler: Literal["softmax", "best_of_n"] = "softmax"
    """FairNeg's importance softmax alone, or the best of `candidates` uniform draws."""
    tau: float = Field(0.4, ge=1e-3, le=1e6)
    """Temperature of `softmax`; lower gives harder negatives."""
    candidates: int = Field(2, ge=1, le=1024)
    """Number of candidates that `best_of_n` draws; 1 is uniform sampling."""

    def unused_settings(self) -> dict[str, str]:
        key = "candidates" if self.sampler == "softmax" else "tau"
        return super().unused_settings() | {key: f"`sampler: {self.sampler}` does not use it"}


class Dns(BprMethod):
    """Samples hard negatives: items that the model scores highly are more likely to be drawn."""

    name = "dns"
    is_baseline = True
    Config = DnsConfig
    config: DnsConfig
    backbone_defaults: ClassVar = {"mf": {"lr": 0.002}}
    space: ClassVar = {
        "sampler": ["softmax", "best_of_n"],
        "tau": {"low": 0.1, "high": 1.0, "log": True},
        "candidates": [2, 3, 4, 8],
    }

    def negatives(self) -> Negatives:
        if self.config.sampler == "softmax":
            return Negatives(tau=self.config.tau)
        return Negatives(candidates=self.config.candidates)
