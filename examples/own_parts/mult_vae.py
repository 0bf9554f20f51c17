"""Mult-VAE (Liang et al., WWW 2018): a model that is a plain `nn.Module` with `scores`."""

from copy import deepcopy
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from fairneg import Dataset, Method, TrainConfig


class Network(nn.Module):
    def __init__(self, data: Dataset, dim: int) -> None:
        super().__init__()
        self.register_buffer("seen", torch.zeros(data.n_users, data.n_items).bool(), False)
        self.seen[data.train.users.tolist(), data.train.items.tolist()] = True
        self.encoder = nn.Sequential(nn.Dropout(0.5), nn.Linear(data.n_items, 2 * dim))
        self.decoder = nn.Linear(dim, data.n_items)

    def encode(self, users: Tensor) -> tuple[Tensor, ...]:
        """Return the mean and the log-variance of each user's code."""
        return self.encoder(nn.functional.normalize(self.seen[users].float())).chunk(2, dim=1)

    def scores(self, users: Tensor) -> Tensor:
        return self.decoder(self.encode(users)[0])


class MultVae(Method):
    defaults: ClassVar = {"batch_size": 128, "lr": 0.005}

    def __init__(self, config: TrainConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.network = Network(data, config.dim).to(device)
        self.adam = torch.optim.Adam(self.network.parameters(), config.lr)

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        network, total = self.network, 0.0
        order = torch.randperm(self.data.n_users, device=self.device)
        for users in order.split(self.config.batch_size):
            mean, log_variance = network.encode(users)
            logits = network.decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
            divergence = (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2
            loss = 0.2 * divergence - logits.log_softmax(1)[network.seen[users]].sum()
            self.adam.zero_grad()
            (loss / len(users)).backward()
            self.adam.step()
            total += loss.item()
        return {"loss": total / self.data.n_users}

    def current_scorer(self) -> Network:
        return self.network

    def state_dict(self) -> dict[str, Any]:
        return {"network": self.network.state_dict(), "adam": self.adam.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.adam.load_state_dict(deepcopy(state["adam"]))  # Adam keeps the tensors it is given.
