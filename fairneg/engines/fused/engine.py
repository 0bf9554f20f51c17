"""A BPR epoch in compiled kernels, for MF and LightGCN on the CPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.backbones.base import Backbone
from fairneg.config import TrainConfig
from fairneg.data import Dataset
from fairneg.engines.base import Batch, Engine, Penalty, loss_report
from fairneg.engines.fused import bpr
from fairneg.engines.fused.propagation import Propagation
from fairneg.engines.fused.sampling import FusedSampler
from fairneg.engines.fused.simd import LANES, Floats, Ints, aligned_zeros, padded
from fairneg.engines.pytorch.row_adam import BETA1, BETA2, EPSILON
from fairneg.errors import FairNegError
from fairneg.negatives import Negatives, as_mixture
from fairneg.scorers import Embeddings


class FusedEngine(Engine):
    """Trains the model's embedding table in place.

    Rows are zero-padded to a multiple of the SIMD width, and the model's parameter becomes a view
    of the unpadded columns. The padding gets no gradient, so it stays zero.
    """

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        super().__init__(config, data, model)
        shape = data.n_users + data.n_items, padded(config.dim)
        self.table, self.mean, self.square, self.gradient = (
            aligned_zeros(*shape) for _ in range(4)
        )
        model.table.data = self._view(self.table).copy_(model.table.detach())
        self.final, self.final_gradient, self.propagation = self.table, self.gradient, None
        if not model.is_lookup:
            self.final, self.final_gradient = aligned_zeros(*shape), aligned_zeros(*shape)
            self.propagation = Propagation(data, config.layers, shape[1])
        self.steps, self.sampler = 0, FusedSampler(data, config.negatives)
        self.all_rows = np.arange(shape[0])
        self.all_users = self.all_rows[: data.n_users]
        self.counts = np.zeros(shape[0], np.int32)
        self.batch_rows = np.empty(shape[0] + 1, np.int64)
        self.buffer = aligned_zeros(LANES)

    def _view(self, table: Floats) -> Tensor:
        return torch.from_numpy(table)[:, : self.config.dim]

    def _forward(self, users: Ints) -> Floats:
        """Return the final embeddings. Only the item rows and the rows of `users` are updated."""
        if self.propagation is not None:
            self.propagation.apply(self.table, self.all_users, self.final, users)
        return self.final

    def embeddings(self) -> Embeddings:
        final = self._view(self._forward(self.all_users))
        return Embeddings(final[: self.data.n_users], final[self.data.n_users :])

    def sample(self, negatives: Negatives | Sequence[Negatives], seed: int) -> Tensor:
        mixture = as_mixture(negatives, self.data.n_groups, self.data.n_items)
        return torch.from_numpy(self.sampler.triples(mixture, self._forward(self.all_users), seed))

    def _add_penalty(self, batch: Ints, penalty: Penalty, needs_items: bool) -> float:
        """Add the penalty's gradient for the final embeddings by autograd; return its value."""
        n_users, final = self.data.n_users, self._view(self.final)
        rows = np.ascontiguousarray((batch + np.array([0, n_users, n_users])).T)
        leaves = [
            final.index_select(0, column).requires_grad_() for column in torch.from_numpy(rows)
        ]
        items = final[n_users:].contiguous().requires_grad_() if needs_items else None
        loss = penalty(Batch(torch.from_numpy(batch), leaves[0], leaves[1], leaves[2], items))
        if loss is None:
            return 0.0
        if loss.requires_grad:
            loss.backward()
        for leaf, indices in zip([*leaves, items], [*rows, self.all_rows[n_users:]], strict=True):
            if leaf is not None and leaf.grad is not None:
                bpr.add_rows(leaf.grad.contiguous().numpy(), indices, self.final_gradient)
        return loss.item()

    def _step(self, batch_rows: Ints, only_batch_rows: bool, batch_size: int) -> float:
        """Take a dense or sparse Adam step, and return the L2 loss summed over the batch."""
        config, sparse = self.config, self.config.optimizer == "sparse_adam"
        self.steps += 1
        correction = (1 - BETA2**self.steps) ** 0.5
        step_size = config.lr * correction / (1 - BETA1**self.steps)
        epsilon = EPSILON if sparse else EPSILON * correction
        tables = self.table, self.mean, self.square, self.gradient
        decay = config.l2 / batch_size
        rows = batch_rows if sparse and only_batch_rows else self.all_rows
        norms = bpr.adam_step(
            *tables, self.counts, rows, decay, step_size, epsilon, sparse, only_batch_rows
        )
        return config.l2 / 2 * norms

    def _validate_triples(self, triples: Tensor) -> Ints:
        """Return the triples as an array, after the bounds check that the kernels omit.

        A user's method may pass triples of its own.
        """
        array = np.ascontiguousarray(triples.numpy(), np.int64)
        if array.shape[1:] != (3,) or not bpr.in_bounds(
            array, self.data.n_users, self.data.n_items
        ):
            raise FairNegError("Triples should be (N, 3) valid indices of a user and two items.")
        return array

    def fit(
        self, triples: Tensor, penalty: Penalty | None = None, needs_items: bool = False
    ) -> dict[str, float]:
        config, n_users, array = self.config, self.data.n_users, self._validate_triples(triples)
        only_batch_rows = self.propagation is None and not needs_items
        bpr_loss = l2_loss = penalty_loss = 0.0
        for first in range(0, len(array), config.batch_size):
            batch = array[first : first + config.batch_size]
            rows = self.batch_rows[: bpr.list_rows(batch, n_users, self.counts, self.batch_rows)]
            if self.propagation is not None:
                users = np.flatnonzero(self.counts[:n_users])
                self._forward(users)
            bpr_loss += bpr.add_bpr_gradient(
                self.final, batch, n_users, self.final_gradient, self.buffer
            )
            if penalty is not None:
                penalty_loss += len(batch) * self._add_penalty(batch, penalty, needs_items)
            if self.propagation is not None:
                self.propagation.apply(self.final_gradient, users, self.gradient, self.all_users)
                self.final_gradient[users] = self.final_gradient[n_users:] = 0
            l2_loss += self._step(rows, only_batch_rows, len(batch))
        return loss_report(bpr_loss, l2_loss, penalty_loss, len(array))

    def group_bce(self) -> NDArray[np.float64]:
        data, sums = self.data, np.zeros(self.data.n_items)
        final = self._forward(self.all_users)
        bpr.sum_bce_by_item(final, data.train.starts, data.train.items, sums, self.buffer)
        return np.bincount(data.item_groups, sums) / self.group_sizes

    def state_dict(self) -> dict[str, Any]:
        tables = {"table": self.table, "mean": self.mean, "square": self.square}
        return {"steps": self.steps} | {name: self._view(table) for name, table in tables.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for name in ("table", "mean", "square"):
            self._view(getattr(self, name)).copy_(state[name])
