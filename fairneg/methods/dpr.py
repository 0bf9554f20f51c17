"""DPR-REO (Zhu et al., "Measuring and Mitigating Item Under-Recommendation Bias", SIGIR 2020)."""

from typing import Any, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import Batch
from fairneg.methods.adversary import Adversary
from fairneg.methods.base import BprMethod
from fairneg.methods.known_gradient import with_gradients
from fairneg.methods.penalised import PenaltyConfig

# Keeps the logarithm finite for a user whose scores are all equal.
_MIN_VARIANCE = 1e-8


class DprConfig(PenaltyConfig):
    """DPR's settings."""

    adversary_weight: float = Field(8.0, ge=0, le=1e6)
    """Weight of the adversary's error, which the model maximises."""
    kl_weight: float = Field(0.3, ge=0, le=1e6)
    """Weight of the KL divergence of a user's scores from N(0, 1)."""
    kl_users: int = Field(128, ge=1)
    """How many of a batch's users estimate the mean KL divergence."""
    pretrain_epochs: int = Field(10, ge=0)
    """Epochs of plain BPR that come first; at most half of `epochs`."""
    adversary_lr: float = Field(0.001, gt=0, le=1)
    """The adversary's learning rate."""
    adversary_layers: int = Field(4, ge=0, le=16)
    """The adversary's hidden layers."""
    adversary_width: int = Field(50, ge=1, le=1024)
    """Units in each hidden layer."""
    adversary_every: int = Field(4, ge=1)
    """The adversary learns from one batch in this many."""
    adversary_steps: int = Field(4, ge=1, le=1000)
    """The adversary's Adam steps on that batch."""


@torch.no_grad()
def score_divergence(users: Tensor, items: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean over users of KL(their scores' normal || N(0, 1)), and its two gradients.

    A user's scores have the mean u . mean(items) and the variance u' cov(items) u.
    """
    n_users, n_items = len(users), len(items)
    centre = items.mean(0)
    centred = items - centre
    spread = users @ (centred.T @ centred).div_(n_items)
    means, variances = users @ centre, (spread * users).sum(1).clamp_min_(_MIN_VARIANCE)
    divergence = ((means.square() + variances - variances.log()).mean() - 1) / 2
    by_mean, by_variance = means / n_users, ((1 - 1 / variances) / n_users)[:, None]
    on_users = spread.mul_(by_variance).addr_(by_mean, centre)
    on_covariance = users.T @ (users * by_variance)
    on_items = torch.addmm(by_mean @ users, centred, on_covariance).div_(n_items)
    return divergence, on_users, on_items


class Dpr(BprMethod):
    """An adversary should not be able to tell a positive pair's group from its score."""

    name = "dpr"
    is_baseline = True
    Config = DprConfig
    config: DprConfig
    needs_items = True
    backbone_defaults: ClassVar = {"mf": {"lr": 0.003}}
    space: ClassVar = {
        "adversary_weight": {"low": 0.3, "high": 20.0, "log": True},
        "kl_weight": {"low": 0.003, "high": 1.0, "log": True},
    }

    def __init__(self, config: DprConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        widths = [config.adversary_width] * config.adversary_layers
        self.adversary = Adversary(widths, data.n_groups, config.adversary_lr, device)
        # Every group weighs the same in all, and the mean weight of a training pair is 1.
        weights = len(data.train) / (data.n_groups * self.engine.group_sizes)
        self.group_weights = torch.tensor(weights, dtype=torch.float32, device=device)
        self.pretrain_epochs = min(config.pretrain_epochs, config.epochs // 2)
        self.batches = 0

    @property
    def warm_up_epochs(self) -> int:
        return self.pretrain_epochs + self.config.settle_epochs

    def penalises(self, epoch: int) -> bool:
        return epoch > self.pretrain_epochs

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        self.batches = 0  # The adversary learns from the first batch, so its table is no state.
        return super().train_epoch(epoch, seed)

    def penalty(self, batch: Batch) -> Tensor:
        assert batch.items is not None
        config, users, positives = self.config, batch.users.detach(), batch.positives.detach()
        scores = (users * positives).sum(1)
        groups = self.item_groups.index_select(0, batch.triples[:, 1])
        weights = self.group_weights.index_select(0, groups) / len(groups)
        if self.batches % config.adversary_every == 0:
            self.adversary.learn(scores, groups, weights, config.adversary_steps)
        self.batches += 1
        errors, slopes = self.adversary.errors(scores, groups)
        weights *= -config.adversary_weight
        on_scores = (weights * slopes)[:, None]
        # The triples are shuffled, so the first users are a random sample of the batch's.
        divergence, on_sample, on_items = score_divergence(users[: config.kl_users], batch.items)
        on_users = positives * on_scores
        on_users[: config.kl_users].add_(on_sample, alpha=config.kl_weight)
        return with_gradients(
            (weights @ errors).add_(divergence, alpha=config.kl_weight),
            (batch.users, on_users),
            (batch.positives, users * on_scores),
            (batch.items, on_items.mul_(config.kl_weight)),
        )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"adversary": self.adversary.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.adversary.load_state_dict(state["adversary"])
