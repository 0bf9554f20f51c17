"""A user's module, written against the first release. Never edit it: users will not edit theirs."""

from typing import ClassVar

import torch
from pydantic import Field
from torch.nn.functional import normalize

from fairneg import Backbone, BprMethod, Embeddings, Method, Negatives, TrainConfig


class TemperedConfig(TrainConfig):
    power: float = Field(1.0, ge=0, le=4)


class Tempered(BprMethod):
    """Uses every hook: a mixture of negatives, a penalty, and state between epochs."""

    Config = TemperedConfig
    defaults: ClassVar = {"l2": 0.01}
    space: ClassVar = {"power": {"low": 0, "high": 2}}
    is_baseline = True
    needs_items = True

    def __init__(self, config, data, device):
        super().__init__(config, data, device)
        self.validations = 0

    @classmethod
    def objection(cls, data):
        return None if data.n_groups > 1 else "It needs two groups."

    def negatives(self):
        positives = self.data.group_counts(self.data.train)
        tempered = Negatives(group_p=positives**self.config.power, share=1 + self.validations)
        return [tempered, Negatives(tau=0.5, share=1)]

    def penalty(self, batch):
        first = self.item_groups[batch.triples[:, 1]] == 0
        return 0.1 * (batch.positive_scores * first).mean() + 0.1 * batch.items.square().mean()

    def adapt(self, valid):
        self.validations += valid is not None
        return {"validations": self.validations}

    def state_dict(self):
        return super().state_dict() | {"validations": self.validations}

    def load_state_dict(self, state):
        super().load_state_dict(state)
        self.validations = state["validations"]


class LeastSquares(Method):
    """Gradient descent on the squared error of the whole interaction matrix."""

    def __init__(self, config, data, device):
        super().__init__(config, data, device)
        self.clicks = torch.zeros(data.n_users, data.n_items, device=device)
        self.clicks[data.train.users.tolist(), data.train.items.tolist()] = 1
        self.users = 0.2 * torch.rand(data.n_users, config.dim, device=device)
        self.items = 0.2 * torch.rand(data.n_items, config.dim, device=device)

    def train_epoch(self, epoch, seed):
        error = self.users @ self.items.T - self.clicks
        self.users = self.users - self.config.lr * error @ self.items
        self.items = self.items - self.config.lr * error.T @ self.users
        return {"loss": error.square().mean().item()}

    def embeddings(self):
        return Embeddings(self.users, self.items)

    def state_dict(self):
        return {"users": self.users, "items": self.items}

    def load_state_dict(self, state):
        self.users, self.items = state["users"], state["items"]


class CosineConfig(TrainConfig):
    scale: float = Field(5.0, gt=0)


class Cosine(Backbone):
    """Matrix factorisation whose score is a scaled cosine."""

    Config = CosineConfig

    def __init__(self, config, data):
        super().__init__(config, data)
        self.length = config.scale**0.5

    def forward(self):
        return self.length * normalize(self.table, dim=1)
