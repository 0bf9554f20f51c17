"""DPR-REO (Zhu et al., "Measuring and Mitigating Item Under-Recommendation Bias", SIGIR 2020)."""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import StateDict
from fairneg.engines.known_gradient import with_gradients
from fairneg.engines.losses import Batch
from fairneg.methods.adversary import Adversary
from fairneg.methods.base import BprMethod
from fairneg.methods.penalised import PenaltyConfig
from fairneg.settings.group_limits import MAX_NAMED_GROUPS

# Keeps the logarithm finite for a user whose scores are all equal.
_MIN_VARIANCE = 1e-8


class DprConfig(PenaltyConfig):
    """DPR's settings."""

    trade_offs: ClassVar = (*PenaltyConfig.trade_offs, "adversary_weight")

    adversary_weight: float = Field(8.0, ge=0, le=1e6)
    """Weight of the adversary's error, which the model maximises."""
    kl_weight: float = Field(0.3, ge=0, le=1e6)
    """Weight of the KL divergence of a user's scores from N(0, 1)."""
    kl_users: int = Field(128, ge=1)
    """Number of users per batch on which the mean KL divergence is estimated."""
    pretrain_epochs: int = Field(10, ge=0)
    """Number of initial epochs of plain BPR; capped at half of `epochs`."""
    adversary_lr: float = Field(0.001, gt=0, le=1)
    """The adversary's learning rate."""
    adversary_layers: int = Field(4, ge=0, le=16)
    """Number of hidden layers in the adversary."""
    adversary_width: int = Field(50, ge=1, le=1024)
    """Units in each hidden layer."""
    adversary_every: int = Field(4, ge=1)
    """Number of batches between updates of the adversary."""
    adversary_steps: int = Field(4, ge=1, le=1000)
    """Number of Adam steps in each update of the adversary."""

    def unused_settings(self) -> dict[str, str]:
        unused = super().unused_settings()
        if self.pretrain_epochs >= self.epochs // 2:
            unused["pretrain_epochs"] = f"it is capped at half of `epochs: {self.epochs}`"
        if self.kl_weight == 0:
            unused["kl_users"] = "`kl_weight: 0` turns the KL divergence off"
        if self.adversary_layers == 0:
            unused["adversary_width"] = "`adversary_layers: 0` leaves no hidden layer"
        if self.adversary_weight == 0:
            keys = (f"adversary_{name}" for name in ("lr", "layers", "width", "every", "steps"))
            unused |= dict.fromkeys(keys, "`adversary_weight: 0` turns the adversary off")
        return unused


@torch.no_grad()
def score_divergence(users: Tensor, items: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the users' mean KL divergence from N(0, 1), and its gradients for users and items.

    User u's scores are modelled as normal, with mean u . mean(items) and variance u' cov(items) u.
    """
    n_users, n_items = len(users), len(items)
    centre = items.mean(0)
    centred = items - centre
    projected = users @ (centred.T @ centred).div_(n_items)
    means, variances = users @ centre, (projected * users).sum(1).clamp_min_(_MIN_VARIANCE)
    divergence = ((means.square() + variances - variances.log()).mean() - 1) / 2
    mean_gradient, variance_gradient = means / n_users, ((1 - 1 / variances) / n_users)[:, None]
    user_gradient = projected.mul_(variance_gradient).addr_(mean_gradient, centre)
    covariance_gradient = users.T @ (users * variance_gradient)
    item_gradient = torch.addmm(mean_gradient @ users, centred, covariance_gradient).div_(n_items)
    return divergence, user_gradient, item_gradient


class Dpr(BprMethod):
    """Adversarial debiasing: makes a positive pair's score uninformative about the item's group."""

    name = "dpr"
    is_baseline = True
    uses_epochs = True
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
        members = data.membership.dense()  # An item in n groups is 1 / n of each.
        targets = torch.tensor(members / members.sum(1, keepdims=True), dtype=torch.float32)
        self.adversary = Adversary(widths, targets.to(device), config.adversary_lr)
        # Every group has the same total weight, and the mean weight of a training pair is 1.
        weights = members @ (len(data.train) / (data.n_groups * self.engine.group_sizes))
        self.group_weights = torch.tensor(weights, dtype=torch.float32, device=device)
        self.pretrain_epochs = min(config.pretrain_epochs, config.epochs // 2)
        self.batches = 0

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        if (count := max(data.membership.n_combinations, data.n_groups)) <= MAX_NAMED_GROUPS:
            return None
        return (
            f"its adversary tells up to {MAX_NAMED_GROUPS:,} sets of groups apart, not {count:,}."
        )

    @property
    def warm_up_epochs(self) -> int:
        return self.pretrain_epochs + self.config.settle_epochs

    def penalises(self, epoch: int) -> bool:
        return epoch > self.pretrain_epochs

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        # The first batch rebuilds the adversary's error table, so checkpoints can omit it.
        self.batches = 0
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
        score_gradient = (weights * slopes)[:, None]
        # The triples are shuffled, so the first users are a random sample of the batch's.
        divergence, sample_gradient, item_gradient = score_divergence(
            users[: config.kl_users], batch.items
        )
        user_gradient = positives * score_gradient
        user_gradient[: config.kl_users].add_(sample_gradient, alpha=config.kl_weight)
        return with_gradients(
            (weights @ errors).add_(divergence, alpha=config.kl_weight),
            (batch.users, user_gradient),
            (batch.positives, users * score_gradient),
            (batch.items, item_gradient.mul_(config.kl_weight)),
        )

    def state_dict(self) -> StateDict:
        return super().state_dict() | {"adversary": self.adversary.state_dict()}

    def load_state_dict(self, state: StateDict) -> None:
        super().load_state_dict(state)
        self.adversary.load_state_dict(state["adversary"])
