"""Implicit alternating least squares (Hu, Koren and Volinsky, ICDM 2008)."""

from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from fairneg.data import Dataset, Interactions
from fairneg.engines.base import StateDict
from fairneg.errors import DivergedError
from fairneg.methods.base import BPR_SETTINGS, MULTIPLY_ADDS, Method
from fairneg.methods.pair_weights import RecencyConfig, pair_weights
from fairneg.scorers import Embeddings

# The most numbers that a batch's gathered rows, or its systems of equations, may hold.
_BATCH_CELLS = 2**22
# A batch pads its rows to the longest, which is at most this many times the shortest.
_PADDING_RATIO = 1.5
_INITIAL_STD = 0.1

Batches = list[tuple[Tensor, Tensor, Tensor | None]]


def _padded_batches(
    pairs: Interactions, weights: NDArray | None, pad: int, dim: int, device: torch.device
) -> Batches:
    """Group rows of similar length: each batch's row numbers, padded columns and any weights."""
    order = np.argsort(pairs.counts, kind="stable")
    order = order[pairs.counts[order] > 0]
    counts, batches, first = pairs.counts[order], [], 0
    while first < len(order):
        longest = int(counts[first] * _PADDING_RATIO)
        most_rows = max(_BATCH_CELLS // (dim * max(dim, longest)), 1)
        last = min(int(np.searchsorted(counts, longest, side="right")), first + most_rows)
        rows, steps = order[first:last], np.arange(counts[last - 1])
        is_real = steps < counts[first:last, None]
        places = (pairs.starts[rows, None] + steps) * is_real
        columns = torch.tensor(np.where(is_real, pairs.items[places], pad), device=device).long()
        own = None if weights is None else torch.tensor(weights[places], device=device).float()
        batches.append((torch.tensor(rows, device=device), columns, own))
        first = last
    return batches


class IalsConfig(RecencyConfig):
    """The settings of iALS."""

    l2: float = Field(170.0, ge=1e-4, le=1e6)
    """Weight of the squared norms of all embeddings."""
    confidence: float = Field(30.0, ge=1, le=1e4)
    """The weight of an interaction in the squared error. Every other pair has the weight 1."""
    woodbury: bool = False
    """Solve a smaller system for each user or item with fewer interactions than `dim`. That is
    faster, and changes only the rounding."""

    def unused_settings(self) -> dict[str, str]:
        unused = dict.fromkeys(BPR_SETTINGS, "ials takes no gradient steps")
        return super().unused_settings() | unused


class Ials(Method):
    """Weighted matrix factorisation. An epoch solves exactly for all users, then all items.

    An interaction of weight w has the confidence 1 + w (confidence - 1).
    """

    name = "ials"
    is_baseline = True
    uses_weights = True
    rerank_scale = "probability"
    Config = IalsConfig
    config: IalsConfig
    defaults: ClassVar = {"dim": 64, "epochs": 15, "patience": 3}
    unshared_settings = (*BPR_SETTINGS, "l2", "epochs", "patience", "eval_every")
    space: ClassVar = {
        "dim": {"low": 32, "high": 96, "step": 16},
        "l2": {"low": 30, "high": 250, "log": True},
        "confidence": {"low": 10, "high": 50, "log": True},
    }

    @classmethod
    def peak_bytes(cls, config: IalsConfig, data: Dataset) -> int:
        dim, rows, pairs = config.dim, data.n_users + data.n_items, len(data.train)
        padded_pairs = int(_PADDING_RATIO * pairs)
        longest = max(data.train.counts.max(), np.bincount(data.train.items, minlength=1).max())
        # One row is solved even if it exceeds a batch's limit.
        limit = max(_BATCH_CELLS, dim * max(dim, int(longest)))
        gathered = min(limit, padded_pairs * dim)
        systems = min(limit, max(data.n_users, data.n_items) * dim**2)
        # The tables, their successors, a padded copy and the best epoch's; two successive batches.
        cells = 4 * rows * dim + 3 * dim**2 + 2 * gathered + 4 * systems
        cells += config.woodbury * (rows * dim + 2 * gathered)
        cells += 0 if data.train.events is None else 2 * padded_pairs
        return 4 * cells + 8 * (2 * padded_pairs + rows)

    @classmethod
    def expected_seconds(cls, config: IalsConfig, data: Dataset) -> tuple[float, float]:
        epoch = config.dim**2 * (
            4 * len(data.train) + 4 * config.dim * (data.n_users + data.n_items)
        )
        return epoch / MULTIPLY_ADDS, super().expected_seconds(config, data)[1]

    def __init__(self, config: IalsConfig, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        by_item = Interactions.from_pairs(data.train.items, data.train.users, data.n_items)
        weights = pair_weights(data.train, config.recency)
        self.user_batches = _padded_batches(data.train, weights, data.n_items, config.dim, device)
        if weights is not None:
            weights = weights[data.train.items.argsort(kind="stable")]
        self.item_batches = _padded_batches(by_item, weights, data.n_users, config.dim, device)
        self.users = torch.zeros(data.n_users, config.dim, device=device)
        self.items = (_INITIAL_STD * torch.randn(data.n_items, config.dim)).to(device)

    def _solve_in_full(
        self, gram: Tensor, seen: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve Eq. 4 for a batch, given the (rows, longest, dim) embeddings that its rows have.

        Return the (rows, dim) solutions, the sum of their scores, and which systems are singular.
        """
        confidence, sums = self.config.confidence, seen.sum(1)[..., None]
        if weights is not None:
            sums = sums.lerp(seen.mT @ weights[..., None], 1 - 1 / confidence)
            seen *= weights.sqrt()[..., None]
        systems = torch.baddbmm(gram, seen.mT, seen, alpha=confidence - 1)
        factors, failed = torch.linalg.cholesky_ex(systems)
        solutions = torch.cholesky_solve(confidence * sums, factors)
        return solutions[..., 0], (solutions * sums).sum(), failed

    def _solve_by_woodbury(
        self, whitening: Tensor, whitened: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Do the same with a (longest, longest) system, where the Gram matrix is the identity."""
        confidence = self.config.confidence
        targets = torch.full_like(whitened[..., :1], confidence)
        if weights is not None:
            roots = weights.sqrt().clamp_min(1e-12)[..., None]
            whitened, targets = whitened * roots, 1 / roots + (confidence - 1) * roots
        identity = torch.eye(whitened.shape[1], device=self.device)
        systems = torch.baddbmm(identity, whitened, whitened.mT, alpha=confidence - 1)
        factors, failed = torch.linalg.cholesky_ex(systems)
        solutions = (torch.cholesky_solve(targets, factors) * whitened).sum(1)
        score_sum = (solutions * (targets * whitened).sum(1)).sum() / confidence
        return solutions @ whitening, score_sum, failed

    def _solve(self, batches: Batches, fixed: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
        """Return the best rows given the `fixed` table (Eq. 4), and the sum of their scores."""
        config, identity = self.config, torch.eye(self.config.dim, device=self.device)
        gram = fixed.T @ fixed + config.l2 * identity
        padded = torch.cat([fixed, fixed.new_zeros(1, config.dim)])
        solved, score_sum = fixed.new_zeros(n_rows, config.dim), fixed.new_zeros(())
        failures = torch.zeros((), dtype=torch.long, device=self.device)
        if config.woodbury:
            factor, failures = torch.linalg.cholesky_ex(gram)
            whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
            whitened = padded @ whitening.T
        for rows, columns, weights in batches:
            if config.woodbury and columns.shape[1] < config.dim:
                result = self._solve_by_woodbury(whitening, whitened[columns], weights)
            else:
                result = self._solve_in_full(gram, padded[columns], weights)
            solved[rows], scores, failed = result
            score_sum, failures = score_sum + scores, failures + failed.sum()
        if failures.item():
            raise DivergedError(
                f"ials's equations are singular in float32. Raise l2 (now {config.l2:g}), or lower "
                "dim or confidence."
            )
        return solved, score_sum

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        config, n_pairs = self.config, len(self.data.train)
        self.users, _ = self._solve(self.user_batches, self.items, self.data.n_users)
        self.items, score_sum = self._solve(self.item_batches, self.users, self.data.n_items)
        # Where the items are optimal, the objective (Eq. 3) reduces to this.
        loss = config.confidence * (n_pairs - score_sum) + config.l2 * self.users.square().sum()
        return {"loss": loss.item() / n_pairs}

    def embeddings(self) -> Embeddings:
        return Embeddings(self.users, self.items)

    def state_dict(self) -> StateDict:
        return {"users": self.users, "items": self.items}

    def load_state_dict(self, state: StateDict) -> None:
        self.users, self.items = (state[name].to(self.device) for name in ("users", "items"))
