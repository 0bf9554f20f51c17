"""Stratified importance sampling: our extension of FairNeg."""

from typing import ClassVar

from fairneg.data import Dataset
from fairneg.engines.negatives import Negatives
from fairneg.methods.fairneg import Adaptive, AdaptiveConfig, too_many_groups


class Stratified(Adaptive):
    """Samples a group from p, then an item from the importance softmax within that group.

    Every negative is then both fair and informative; in FairNeg's mixup it is one or the other.
    """

    name = "stratified"
    Config = AdaptiveConfig
    defaults: ClassVar = {"feedback": "recall", "alpha": 0.5, "tau": 0.5, "max_disparity": 0.02}
    backbone_defaults: ClassVar = {
        "mf": {"dim": 64, "l2": 0.035, "lr": 0.003, "optimizer": "sparse_adam"}
    }
    space: ClassVar = {
        "max_disparity": {"low": 0.01, "high": 0.6, "log": True},
        "tau": {"low": 0.25, "high": 1.0, "log": True},
    }

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        return too_many_groups(data)

    def negatives(self) -> Negatives:
        return Negatives(group_p=self.p, tau=self.config.tau)
