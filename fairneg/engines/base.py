"""The interface of the two paths that do a BPR epoch's arithmetic: torch and fused."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.backbones.base import Backbone
from fairneg.config import TrainConfig
from fairneg.data import Dataset
from fairneg.negatives import Negatives

# The most cells of a users x items matrix that are held at once, by kind of device.
_BLOCK_CELLS = {"cpu": 2**18}
_BLOCK_CELLS_ELSEWHERE = 2**24


def block_size(n_items: int, device: torch.device) -> int:
    """How many users' scores are computed together."""
    return max(_BLOCK_CELLS.get(device.type, _BLOCK_CELLS_ELSEWHERE) // n_items, 64)


class Embeddings(NamedTuple):
    """Final (users, d) and (items, d) embeddings. A score is the dot product of two rows."""

    users: Tensor
    items: Tensor


@dataclass(frozen=True)
class Batch:
    """What a method's penalty sees of a batch of B triples. Gradients flow through the vectors.

    Attributes:
        triples: (B, 3) numbers of the user, the positive item and the negative item.
        users, positives, negatives: (B, dim) final embeddings.
        items: (items, dim) final embeddings of the catalogue, if the method sets `needs_items`.
    """

    triples: Tensor
    users: Tensor
    positives: Tensor
    negatives: Tensor
    items: Tensor | None = None

    @property
    def positive_scores(self) -> Tensor:
        """(B,) scores of the positive pairs."""
        return (self.users * self.positives).sum(1)


Penalty = Callable[[Batch], Tensor | None]


class Engine(ABC):
    """Samples triples for a backbone, and trains its tensors in place."""

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        self.config, self.data, self.model = config, data, model
        self.device = model.table.device
        self.group_sizes = np.maximum(data.group_counts(data.train), 1)

    @abstractmethod
    def embeddings(self) -> Embeddings:
        """The final embeddings, without gradients. The next `fit` may overwrite them."""

    @abstractmethod
    def sample(self, negatives: Negatives | Sequence[Negatives], seed: int) -> Tensor:
        """(N, 3) shuffled (user, positive, negative) triples: `config.negatives` per interaction.

        A user who has every item gives no triple.
        """

    @abstractmethod
    def fit(
        self, triples: Tensor, penalty: Penalty | None = None, needs_items: bool = False
    ) -> dict[str, float]:
        """Take one Adam step per batch, and return the mean `loss` and its parts.

        A batch of B triples has the loss: mean BPR (Eq. 1) + l2 * (the sum of the squared norms
        of its 3B base embeddings) / 2B + penalty.
        """

    @abstractmethod
    def group_bce(self) -> NDArray[np.float64]:
        """(groups,) mean of -log sigmoid(score) over each group's training pairs (Eq. 3)."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """The weights and the optimizer's moments. The tensors are not copies."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""


def loss_report(bpr: float, l2: float, penalty: float, n_triples: int) -> dict[str, float]:
    """What `fit` returns, from sums over an epoch's triples."""
    sums = {"loss": bpr + l2 + penalty, "bpr_loss": bpr, "l2_loss": l2}
    if penalty != 0:
        sums["penalty_loss"] = penalty
    return {key: value / max(n_triples, 1) for key, value in sums.items()}
