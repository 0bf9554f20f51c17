"""A batch of triples, and the built-in ranking losses as autograd computes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus


@dataclass(frozen=True)
class Batch:
    """A batch of B triples, as passed to `BprMethod.loss` and `penalty`, with gradients.

    Under `loss: softmax` the embeddings have unit length, so the scores are cosines.

    Attributes:
        triples: The (B, 3) indices of the user, the positive item and the negative item.
        users: The (B, dim) final embeddings of the users.
        positives: The (B, dim) final embeddings of the positive items.
        negatives: The (B, dim) final embeddings of the negative items.
        items: The (items, dim) final embeddings of all items if the method sets `needs_items`,
            otherwise None.
    """

    triples: Tensor
    users: Tensor
    positives: Tensor
    negatives: Tensor
    items: Tensor | None = None

    @property
    def positive_scores(self) -> Tensor:
        """The (B,) scores of the (user, positive item) pairs."""
        return (self.users * self.positives).sum(1)

    @property
    def negative_scores(self) -> Tensor:
        """The (B,) scores of the (user, negative item) pairs."""
        return (self.users * self.negatives).sum(1)


Loss = Callable[[Batch], Tensor]
Penalty = Callable[[Batch], Tensor | None]


def bpr_loss(batch: Batch) -> Tensor:
    """Return the batch's mean BPR loss (Eq. 1)."""
    return softplus((batch.users * (batch.negatives - batch.positives)).sum(1)).mean()


@dataclass(frozen=True)
class SampledSoftmax:
    """The cross-entropy of each positive item against the negatives of its run of `size` triples.

    The n negatives stand for the catalogue, so each counts `n_items` / n times (Jean et al. 2015).
    Their own probabilities are not corrected for, since a fair sampler means to shift the scores.
    A negative that is the triple's positive item is left out.
    """

    temperature: float
    size: int
    n_items: int

    def _of_runs(self, batch: Batch, rows: slice, size: int) -> Tensor:
        users, positives, negatives, triples = (
            each[rows].unflatten(0, (-1, size))
            for each in (batch.users, batch.positives, batch.negatives, batch.triples)
        )
        own = (users * positives).sum(2, keepdim=True)
        margins = (users @ negatives.mT - own) / self.temperature + math.log(self.n_items / size)
        margins = margins.masked_fill(triples[..., 1, None] == triples[:, None, :, 2], -1e30)
        return softplus(margins.logsumexp(2)).sum()

    def __call__(self, batch: Batch) -> Tensor:
        count = len(batch.triples)
        whole = count - count % self.size
        parts = (slice(whole), self.size), (slice(whole, count), count - whole)
        sums = [self._of_runs(batch, rows, size) for rows, size in parts if size and rows.stop]
        return torch.stack(sums).sum() / count
