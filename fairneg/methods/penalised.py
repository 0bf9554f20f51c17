"""Settings shared by the methods that add a fairness penalty to BPR."""

from pydantic import Field

from fairneg.settings.config import TrainConfig


class PenaltyConfig(TrainConfig):
    """The settings of every fairness penalty."""

    settle_epochs: int = Field(5, ge=0)
    """Number of warm-up epochs with the penalty before best-epoch selection starts."""
