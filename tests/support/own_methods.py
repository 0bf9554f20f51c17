"""A user's own methods, which return the scores that `with_scores` attached to the data."""

import torch

from fairneg import Embeddings, Method


class Undeclared(Method):
    """Implements only what the first release asked for."""

    defaults = {"epochs": 1}

    def train_epoch(self, epoch, seed):
        return {"loss": 0.0}

    def embeddings(self):
        return Embeddings(
            torch.tensor(self.data.origin["scores"]).float(), torch.eye(self.data.n_items)
        )

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


class Logits(Undeclared):
    rerank_scale = "logit"


class Probabilities(Undeclared):
    rerank_scale = "probability"


UNDECLARED, LOGITS, PROBABILITIES = (
    f"{__name__}:{method.__name__}" for method in (Undeclared, Logits, Probabilities)
)
