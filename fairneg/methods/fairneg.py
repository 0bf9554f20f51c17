"""FairNeg (Chen et al., "Fairly Adaptive Negative Sampling for Recommendations", WWW 2023)."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field

from fairneg.data import Dataset
from fairneg.engines.base import StateDict
from fairneg.engines.negatives import Negatives
from fairneg.methods.fairstatic import FairStatic, onto_simplex
from fairneg.metrics import by_group, group_key
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError
from fairneg.settings.group_limits import MAX_NAMED_GROUPS

# Disparity varies by about this much between epochs, so the target is this far below the limit.
_DISPARITY_MARGIN = 0.02


class AdaptiveConfig(TrainConfig):
    """The settings of the update of p, the distribution of negatives over item groups."""

    gamma: float = Field(0.1, ge=0, le=1)
    """Momentum of the update of p."""
    alpha: float = Field(0.1, ge=0, le=100)
    """Learning rate of p; 0 keeps p at its initial value."""
    tau: float = Field(0.4, ge=1e-3, le=1e6)
    """Temperature of the importance softmax."""
    feedback: Literal["gbce", "recall"] = "gbce"
    """The signal that updates p: the paper's G-BCE loss, or validation recall (our extension)."""

    def unused_settings(self) -> dict[str, str]:
        unused = super().unused_settings()
        if self.alpha == 0:
            unused |= dict.fromkeys(("gamma", "feedback"), "`alpha: 0` keeps p fixed")
        return unused


def too_many_groups(data: Dataset) -> str | None:
    """Return why the groups' recalls cannot steer p, or None if they can."""
    if data.n_groups <= MAX_NAMED_GROUPS:
        return None
    return f"recall steers up to {MAX_NAMED_GROUPS:,} groups, and there are {data.n_groups:,}."


class Adaptive(FairStatic):
    """FairNeg's outer optimisation: after each epoch, disadvantaged groups get fewer negatives."""

    config: AdaptiveConfig
    is_baseline = False

    def __init__(self, config: AdaptiveConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.velocity = np.zeros(data.n_groups)
        if config.feedback == "recall" and (reason := too_many_groups(data)):
            raise SettingError(("feedback",), f"{reason} Set feedback=gbce.")

    def adapt(self, valid: Mapping[str, float] | None) -> dict[str, float]:
        config, groups = self.config, self.data.group_names
        report = super().adapt(valid)
        if config.feedback == "gbce":
            losses = self.engine.group_bce()  # Eq. 3
            gradient = losses - losses.mean()  # Eq. 5
            self.velocity = config.gamma * self.velocity + config.alpha * gradient  # Eq. 6
            self.p = onto_simplex(self.p - self.velocity)
            report |= by_group("gbce", groups, losses)
        elif valid is not None:
            key = f"recall_at_{config.ks[0]}"
            recalls = np.array([valid.get(group_key(key, g), np.nan) for g in groups])
            recalls[np.isnan(recalls)] = np.nanmean(recalls)  # Such groups have nothing held out.
            shortfall = 1 - recalls / recalls.mean() if recalls.any() else recalls
            self.velocity = config.gamma * self.velocity + config.alpha * shortfall
            updated = self.p * np.exp(self.velocity.min() - self.velocity)
            self.p = self._shrink_to_neutral(onto_simplex(updated / updated.sum()))
        return report

    def _shrink_to_neutral(self, p: NDArray[np.float64]) -> NDArray[np.float64]:
        """Shrink p towards the groups' catalogue shares, as far as `max_disparity` allows.

        This makes the update a proximal dual ascent on the constraint: p converges to where the
        disparity equals the target, or to the catalogue shares if those already meet it.
        """
        config = self.config
        target = (config.max_disparity or 0) - _DISPARITY_MARGIN
        if target <= 0:
            return p
        neutral = onto_simplex(self.data.membership.sizes / self.data.n_items)
        log_ratio = np.log(p / neutral)
        shrinkage = target * config.alpha / max(1 - config.gamma, 1e-3)
        shrunk = neutral * np.exp(log_ratio * max(1 - shrinkage / max(log_ratio.std(), 1e-12), 0))
        return onto_simplex(shrunk / shrunk.sum())

    def state_dict(self) -> StateDict:
        return super().state_dict() | {"p": self.p.tolist(), "velocity": self.velocity.tolist()}

    def load_state_dict(self, state: StateDict) -> None:
        super().load_state_dict(state)
        self.p, self.velocity = np.array(state["p"]), np.array(state["velocity"])


class FairNegConfig(AdaptiveConfig):
    """FairNeg's settings."""

    trade_offs: ClassVar = (*TrainConfig.trade_offs, "beta")

    beta: float = Field(0.8, ge=0, le=1)
    """Weight of the fairness-aware distribution in the mixup; importance sampling gets the rest."""

    def unused_settings(self) -> dict[str, str]:
        unused = super().unused_settings()
        if self.beta == 0:
            unused |= dict.fromkeys(("alpha", "gamma", "feedback"), "`beta: 0` never samples by p")
        if self.beta == 1:
            unused["tau"] = "`beta: 1` turns importance sampling off"
        return unused


class FairNeg(Adaptive):
    """Samples from a mixup of the adaptive group distribution and the importance softmax."""

    name = "fairneg"
    Config = FairNegConfig
    config: FairNegConfig
    space: ClassVar = {"beta": {"low": 0.1, "high": 0.9}, "gamma": {"low": 0.0, "high": 0.2}}

    def negatives(self) -> Sequence[Negatives]:
        fair = Negatives(group_p=self.p, share=self.config.beta)  # Eq. 7
        important = Negatives(tau=self.config.tau, share=1 - self.config.beta)  # Eq. 8
        return fair, important  # Eq. 9
