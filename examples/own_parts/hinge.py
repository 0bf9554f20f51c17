"""A hinge loss in place of BPR, with FairNeg's negatives."""

from pydantic import Field
from torch import Tensor

from fairneg import Batch
from fairneg.methods.fairneg import FairNeg


class HingeConfig(FairNeg.Config):
    margin: float = Field(1.0, gt=0)
    """How far a positive item should score above a negative one."""


class HingeFairNeg(FairNeg):
    Config = HingeConfig

    def loss(self, batch: Batch) -> Tensor:
        return (self.config.margin + batch.negative_scores - batch.positive_scores).relu().mean()
