"""Reg: mean matching (Kamishima and Akaho 2017), as Chen et al. 2023 apply it to BPR."""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.losses import Batch
from fairneg.methods.base import BprMethod
from fairneg.methods.penalised import PenaltyConfig


class RegConfig(PenaltyConfig):
    """Reg's settings."""

    trade_offs: ClassVar = (*PenaltyConfig.trade_offs, "reg_weight")

    reg_weight: float = Field(1.0, ge=0, le=1e6)
    """Weight of the squared gap between the two groups' mean positive scores."""


class Reg(BprMethod):
    """Penalises the gap between two groups' mean scores of positive pairs."""

    name = "reg"
    is_baseline = True
    Config = RegConfig
    config: RegConfig
    backbone_defaults: ClassVar = {"mf": {"lr": 0.003, "l2": 0.04}}
    space: ClassVar = {"reg_weight": {"low": 0.03, "high": 10.0, "log": True}}

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        if data.combinations:
            return "it compares two groups without common items. Use dpr, which takes any."
        if data.n_groups == 2:
            return None
        return f"it compares two groups, and there are {data.n_groups}. Use dpr, which takes more."

    @property
    def warm_up_epochs(self) -> int:
        return self.config.settle_epochs

    def penalty(self, batch: Batch) -> Tensor:
        membership = self.item_groups.index_select(0, batch.triples[:, 1]).to(batch.users.dtype)
        share = membership.mean()
        # The gap is the regression slope of score on membership; 0 if the batch has one group.
        contrast = membership - share
        contrast /= (contrast @ contrast).clamp_min(torch.finfo(membership.dtype).tiny)
        return self.config.reg_weight * (contrast @ batch.positive_scores).square()
