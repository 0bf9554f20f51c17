"""FairGAN's networks, and their inputs and targets. B is the number of users in a batch."""

import math

import torch
from torch import Tensor, nn

_TINY = 1e-12
# Subtracted from seen items. Not infinity, which would give NaN where few items are unseen.
_SEEN_OFFSET = 1e4
# Keeps the controller's gradient bounded when the scores of a list tie.
_MIN_VARIANCE = 0.1


def exposure(scores: Tensor, seen: Tensor, k: int) -> Tensor:
    """Return (B, items) exposure: 1 / log(1 + rank) for a user's top k unseen items, else 0."""
    best = scores.masked_fill(seen > 0, -math.inf).topk(k).indices
    ranks = torch.arange(1, k + 1, dtype=scores.dtype, device=scores.device)
    by_rank = ranks.log1p().reciprocal().expand_as(best)
    return torch.zeros_like(scores).scatter_(1, best, by_rank) * (1 - seen)


def margins(scores: Tensor, seen: Tensor, k: int) -> Tensor:
    """Return (B, items) scores minus the user's k-th best score, scaled by the top k's spread.

    If the controller saw raw scores, the ranker could lower the Gini term by flattening its
    scores, without changing any ranking.
    """
    scores = scores.sub(seen, alpha=_SEEN_OFFSET)
    # Detached, or the ranker could get the same effect by inflating the spread with one outlier.
    best = scores.detach().topk(k).values
    last = best[:, -1:]
    variance = (best - last).square().mean(dim=1, keepdim=True) + _MIN_VARIANCE
    return (scores - last) * variance.rsqrt()


def gini_index(values: Tensor) -> Tensor:
    """Return the differentiable Gini index of a non-negative vector, or 0 if it is all zero."""
    n = len(values)
    weights = torch.arange(1 - n, n, 2, dtype=values.dtype, device=values.device)
    return weights @ values.sort(stable=True).values / (n * values.sum()).clamp_min(_TINY)


def imitation(scores: Tensor, seen: Tensor) -> Tensor:
    """Return the ranker's fake interactions: scores mapped to (0, 1), masked to the seen items.

    The softmax makes items compete. Without it, scoring every item highly would fool the critic.
    """
    log_counts = seen.sum(dim=1, keepdim=True).log()
    return (scores.log_softmax(dim=1) + (log_counts + 1)).sigmoid() * seen


class Ranker(nn.Module):
    """Scores every item from a user's interaction vector, through one hidden layer."""

    def __init__(self, n_items: int, dim: int) -> None:
        super().__init__()
        self.encoder, self.decoder = nn.Linear(n_items, dim), nn.Linear(dim, n_items)

    def hidden(self, seen: Tensor) -> Tensor:
        """Return the (B, dim) hidden activations for (B, items) interactions."""
        lengths = torch.linalg.vector_norm(seen, dim=1, keepdim=True).clamp_min(1)
        return torch.tanh(seen @ self.encoder.weight.T / lengths + self.encoder.bias)

    def forward(self, seen: Tensor) -> Tensor:
        return self.decoder(self.hidden(seen))


class Controller(nn.Module):
    """A differentiable approximation of `exposure`: a softmax with one learned slope."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.log_slope = nn.Parameter(torch.zeros((), device=device))

    def forward(self, margins: Tensor) -> Tensor:
        """Return each item's share of each user's exposure, given (B, items) `margins`."""
        # A saturating function would give the most exposed items no gradient.
        return (margins * self.log_slope.exp()).softmax(dim=1)


class Critic(nn.Module):
    """A Wasserstein critic of (B, items) vectors, with an optional condition of the same shape."""

    def __init__(self, n_items: int, width: int, conditional: bool, device: torch.device) -> None:
        super().__init__()
        self.first = nn.Linear(n_items, width, device=device)
        self.given = nn.Linear(n_items, width, bias=False, device=device) if conditional else None
        self.last = nn.Parameter(torch.randn(width, device=device) / math.sqrt(width))

    def _offset(self, condition: Tensor | None) -> Tensor | float:
        return 0.0 if self.given is None else self.given(condition)

    def forward(self, vectors: Tensor, condition: Tensor | None = None) -> Tensor:
        return torch.tanh(self.first(vectors) + self._offset(condition)) @ self.last

    def contrast(
        self, real: Tensor, fake: Tensor, mix: Tensor, condition: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return mean(D(real) - D(fake)), and the gradient penalty between `real` and `fake`.

        The penalty is taken at mix * real + (1 - mix) * fake. With one hidden layer the gradient
        has a closed form, which saves a double backward pass.
        """
        offset, weight = self._offset(condition), self.first.weight
        real_hidden, fake_hidden = self.first(real) + offset, self.first(fake) + offset
        distance = ((real_hidden.tanh() - fake_hidden.tanh()) @ self.last).mean()
        slopes = (1 - torch.lerp(fake_hidden, real_hidden, mix).tanh().square()) * self.last
        squares = (slopes @ (weight @ weight.T) * slopes).sum(dim=1)
        return distance, (squares.clamp_min(_TINY).sqrt() - 1).square().mean()
