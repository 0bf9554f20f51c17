"""FairGAN (Li, Ren and Deng 2022). docs/fairgan.md has the equations and our changes."""

from collections.abc import Iterator
from copy import deepcopy
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn import functional

from fairneg.data import Dataset
from fairneg.engines.base import StateDict
from fairneg.methods.base import Method
from fairneg.methods.fairgan_networks import (
    Controller,
    Critic,
    Ranker,
    exposure,
    gini_index,
    imitation,
    margins,
)
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingValues


class FairGanConfig(TrainConfig):
    """FairGAN's settings.

    `dim` is the ranker's hidden width, `l2` is its weight decay, and `batch_size` counts users.
    """

    trade_offs: ClassVar = (*TrainConfig.trade_offs, "alpha")

    alpha: float = Field(0.05, ge=0, le=1e6)
    """Weight of the Gini index of exposure. 0 trains the ranker alone."""
    dropout: float = Field(0.5, ge=0, lt=1)
    """Fraction of a user's interactions that is dropped from the ranker's input in training."""
    gradient_penalty: float = Field(10.0, ge=0, le=1e6)
    """Weight of the gradient penalty of the ranker's critic."""
    critic_dim: int = Field(16, ge=1, le=4096)
    """Hidden width of both critics."""
    critic_lr: float = Field(0.003, gt=0, le=1)
    """Learning rate of the ranker's critic."""
    controller_steps: int = Field(2, ge=1, le=1000)
    """Number of training steps of the controller and its critic after each reset."""
    controller_users: int = Field(32, ge=1, le=2**24)
    """Maximum number of users per batch that the controller is trained on."""

    def unused_settings(self) -> dict[str, str]:
        keys = ("backbone", "layers", "max_batches", "negatives", "optimizer", "loss")
        unused = dict.fromkeys(keys, "fairgan has its own networks, and samples no negatives")
        if self.alpha == 0:
            reason = "`alpha: 0` turns the controller off"
            unused |= dict.fromkeys(("controller_steps", "controller_users"), reason)
        return super().unused_settings() | unused


# The controller and its critic are reinitialised for every batch and take only a few steps. So they
# need high learning rates, and a gradient penalty too small to dominate those steps.
_CONTROLLER_LR, _CONTROLLER_CRITIC_LR = 0.1, 0.01
_CONTROLLER_PENALTY = 0.1


class FairGan(Method):
    """Trains a ranker to imitate the observed interactions and to equalise item exposure."""

    name = "fairgan"
    is_baseline = True
    Config = FairGanConfig
    defaults: ClassVar[SettingValues] = {"batch_size": 256, "epochs": 30, "patience": 10}
    space: ClassVar[SettingValues] = {"alpha": {"low": 0.01, "high": 0.3, "log": True}}

    def __init__(self, config: FairGanConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        train, shape = data.train, (data.n_users, data.n_items)
        self.seen = csr_array((np.ones(len(train), bool), train.items, train.starts), shape)
        self.ranker = Ranker(data.n_items, config.dim).to(device)
        self.critic = Critic(data.n_items, config.critic_dim, conditional=True, device=device)
        self.ranker_adam = self._adam(self.ranker, config.lr, config.l2)
        self.critic_adam = self._adam(self.critic, config.critic_lr)

    def _adam(self, net: torch.nn.Module, lr: float, decay: float = 0) -> torch.optim.Optimizer:
        fused = self.device.type in ("cpu", "cuda")
        return torch.optim.AdamW(net.parameters(), lr, (0.5, 0.99), weight_decay=decay, fused=fused)

    def _batches(self, users: np.ndarray) -> Iterator[Tensor]:
        """Yield (B, items) interaction vectors of `users`, with only one transfer to the device."""
        rows, size, n_items = self.seen[users], self.config.batch_size, self.data.n_items
        batch_rows = np.repeat(np.arange(len(users)) % size, np.diff(rows.indptr))
        cells = torch.from_numpy(batch_rows * n_items + rows.indices).to(self.device)
        for first in range(0, len(users), size):
            end = min(first + size, len(users))
            seen = torch.zeros((end - first) * n_items, device=self.device)
            seen.index_fill_(0, cells[rows.indptr[first] : rows.indptr[end]], 1)
            yield seen.view(-1, n_items)

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        users = np.random.default_rng(seed).permutation(np.flatnonzero(self.data.train.counts))
        steps = [self._train_batch(seen) for seen in self._batches(users)]
        means = torch.stack([torch.stack(list(step.values())) for step in steps]).mean(dim=0)
        return dict(zip(steps[0], means.tolist(), strict=True))

    def _train_batch(self, seen: Tensor) -> dict[str, Tensor]:
        config = self.config
        scores = self.ranker(seen * torch.rand_like(seen).ge_(config.dropout))
        fake = imitation(scores, seen)
        distance = self._train_critic(
            self.critic,
            self.critic_adam,
            config.gradient_penalty,
            real=seen,
            fake=fake,
            condition=seen,
        )
        loss, logged = -self.critic(fake, seen).mean(), {"wasserstein": distance}
        if config.alpha > 0:
            subset = slice(config.controller_users)
            controller = self.fit_controller(scores[subset].detach(), seen[subset])
            shares = controller(margins(scores, seen, config.ks[0]))
            unfairness = gini_index(shares.mean(dim=0))
            loss, logged["exposure_gini"] = loss + config.alpha * unfairness, unfairness.detach()
        _optimizer_step(self.ranker_adam, loss)
        return {"loss": loss.detach()} | logged

    def fit_controller(self, scores: Tensor, seen: Tensor) -> Controller:
        """Train a new controller, against a new critic, to imitate the exposure under `scores`."""
        controller = Controller(self.device)
        critic = Critic(
            self.data.n_items, self.config.critic_dim, conditional=False, device=self.device
        )
        adam = self._adam(controller, _CONTROLLER_LR)
        critic_adam = self._adam(critic, _CONTROLLER_CRITIC_LR)
        k = self.config.ks[0]
        real, inputs = exposure(scores, seen, k), margins(scores, seen, k)
        totals = real.sum(dim=1, keepdim=True)
        for _ in range(self.config.controller_steps):
            fake = controller(inputs) * totals
            self._train_critic(critic, critic_adam, _CONTROLLER_PENALTY, real, fake)
            _optimizer_step(adam, -critic(fake).mean())
        return controller.requires_grad_(False)

    def _train_critic(
        self,
        critic: Critic,
        adam: torch.optim.Optimizer,
        penalty_weight: float,
        real: Tensor,
        fake: Tensor,
        condition: Tensor | None = None,
    ) -> Tensor:
        """Take one WGAN-GP step, and return the critic's estimate of the Wasserstein distance."""
        mix = torch.rand(len(real), 1, device=self.device)
        distance, penalty = critic.contrast(real, fake.detach(), mix, condition)
        _optimizer_step(adam, penalty_weight * penalty - distance)
        return distance.detach()

    @torch.no_grad()
    def embeddings(self) -> Embeddings:
        hidden = [self.ranker.hidden(seen) for seen in self._batches(np.arange(self.data.n_users))]
        decoder = self.ranker.decoder
        return Embeddings(
            functional.pad(torch.cat(hidden), (0, 1), value=1.0),
            torch.column_stack([decoder.weight, decoder.bias]),
        )

    def state_dict(self) -> StateDict:
        return {
            attribute: getattr(self, attribute).state_dict() for attribute in _CHECKPOINT_ATTRIBUTES
        }

    def load_state_dict(self, state: StateDict) -> None:
        for attribute in _CHECKPOINT_ATTRIBUTES:
            # Adam does not copy loaded tensors, so training would modify the caller's state.
            getattr(self, attribute).load_state_dict(deepcopy(state[attribute]))


_CHECKPOINT_ATTRIBUTES = ("ranker", "critic", "ranker_adam", "critic_adam")


def _optimizer_step(adam: torch.optim.Optimizer, loss: Tensor) -> None:
    """Step the optimizer's own parameters, and compute no other network's gradients."""
    adam.zero_grad()
    loss.backward(inputs=adam.param_groups[0]["params"])
    adam.step()
