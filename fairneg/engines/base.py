"""The interface that every engine implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.backbones.base import Backbone
from fairneg.data import Dataset, Interactions
from fairneg.engines.losses import Loss, Penalty, SampledSoftmax, bpr_loss
from fairneg.engines.negatives import Negatives, as_mixture
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import Embeddings, SizedScorer
from fairneg.settings.config import TrainConfig

# The maximum number of cells of a users x items matrix held in memory at once, by device type.
_BLOCK_CELLS = {"cpu": 2**18}
_BLOCK_CELLS_ELSEWHERE = 2**24

StateDict = dict[str, Any]
"""What a checkpoint stores, as in torch: tensors and plain Python values, by name."""

BAD_TRIPLES = "Triples should be (N, 3) valid indices of a user and two items."

# For each item group, the (users, k or the group's size) best scores and their items, best first.
# A score of minus infinity marks a place that the user has no unseen item for.
GroupTops = list[tuple[NDArray[np.float32], NDArray[np.integer]]]


def block_size(n_items: int, device: torch.device) -> int:
    """Return the number of users whose scores are computed in one block."""
    return max(_BLOCK_CELLS.get(device.type, _BLOCK_CELLS_ELSEWHERE) // n_items, 64)


class Terms(NamedTuple):
    """The parts of a batch's loss that autograd differentiates. `loss` replaces the usual one."""

    loss: Loss | None
    penalty: Penalty | None
    needs_items: bool


class Ranker(Protocol):
    """Ranks the catalogue for a fixed set of users. `name` is that of its engine."""

    name: str

    def count(self, scorer: SizedScorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""

    def top_by_group(
        self, scorer: SizedScorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""


# Takes the users, their known and held-out items, and the device.
RankerFactory = Callable[[NDArray[np.int64], Interactions, Interactions, torch.device], Ranker]


class Engine(ABC):
    """Samples triples for a backbone, and trains its tensors in place.

    Attributes:
        name: The value of the `engine` setting that selects it.
        batch_size: The number of triples per step, after `max_batches` has had its effect.
        lr: The learning rate, likewise.
        is_cosine: Whether the final embeddings are scaled to unit length.
        loss: The ranking loss that the `loss` setting selects.
    """

    name: ClassVar[str]

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        self.config, self.data, self.model = config, data, model
        self.device = model.table.device
        self.group_sizes = np.maximum(data.group_counts(data.train), 1)
        self.is_sparse = config.optimizer == "sparse_adam"
        self.batch_size = config.batch_size_for(len(data.train))
        # Adam keeps its dynamics if lr grows with the root of the batch (Malladi et al. 2022).
        self.lr = config.lr * (self.batch_size / config.batch_size) ** 0.5
        self.is_cosine = config.loss == "softmax"
        self.loss: Loss = bpr_loss
        if self.is_cosine:
            self.loss = SampledSoftmax(config.temperature, config.shared_negatives, data.n_items)

    @abstractmethod
    def embeddings(self) -> Embeddings:
        """Return the final embeddings, detached. The next `fit` may overwrite them."""

    def sample(self, negatives: Negatives | Sequence[Negatives], seed: int) -> Tensor:
        """Return (N, 3) shuffled (user, positive, negative) triples for one epoch.

        Each training interaction gets `config.negatives` triples, unless its user has seen every
        item and so has no negatives.
        """
        return self._sample(as_mixture(negatives, self.data.membership), seed)

    @abstractmethod
    def _sample(self, mixture: list[Negatives], seed: int) -> Tensor: ...

    def fit(
        self,
        triples: Tensor,
        penalty: Penalty | None = None,
        needs_items: bool = False,
        loss: Loss | None = None,
    ) -> dict[str, float]:
        """Take one Adam step per batch, and return the mean `loss` and its parts.

        A batch of B triples has the loss: `loss`, or else `self.loss`, + l2 * (the sum of the
        squared norms of its 3B base embeddings) / 2B + penalty.
        """
        ranking, l2, extra = self._fit(triples, Terms(loss, penalty, needs_items))
        name = "bpr_loss" if (loss or self.loss) is bpr_loss else "ranking_loss"
        sums = {"loss": ranking + l2 + extra, name: ranking}
        sums |= {"l2_loss": l2} | ({"penalty_loss": extra} if extra != 0 else {})
        return {key: value / max(len(triples), 1) for key, value in sums.items()}

    @abstractmethod
    def _fit(self, triples: Tensor, terms: Terms) -> Sequence[float]:
        """Return the ranking loss, the L2 loss and the penalty, each summed over the triples."""

    def group_bce(self) -> NDArray[np.float64]:
        """Return each group's mean of -log sigmoid(score) over its training pairs (Eq. 3)."""
        return self.data.membership.by_group(self._summed_bce()) / self.group_sizes

    @abstractmethod
    def _summed_bce(self) -> NDArray[np.float64]:
        """Return the sum of that loss for each combination of groups."""

    @abstractmethod
    def state_dict(self) -> StateDict:
        """Return the weights and the optimizer's moments. The tensors are not copies."""

    @abstractmethod
    def load_state_dict(self, state: StateDict) -> None:
        """Restore the state returned by `state_dict`."""
