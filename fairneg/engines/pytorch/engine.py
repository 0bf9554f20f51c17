"""A BPR epoch in plain torch with autograd. Nothing in the batch loop reads from the device."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding, normalize, softplus

from fairneg.backbones.base import Backbone
from fairneg.data import Dataset
from fairneg.engines.base import Engine, StateDict, Terms
from fairneg.engines.losses import Batch, Loss, Penalty, bpr_loss
from fairneg.engines.negatives import Negatives
from fairneg.engines.pytorch.row_adam import RowAdam
from fairneg.engines.pytorch.sampling import TorchSampler, pair_scores
from fairneg.engines.pytorch.table_adam import TableAdam, dense_adam
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig


class TorchEngine(Engine):
    """Trains any backbone with autograd, on the device that holds the model."""

    name = "torch"

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        super().__init__(config, data, model)
        self.sampler = TorchSampler(data, config.negatives, self.device)
        self.item_groups = torch.tensor(data.item_groups, device=self.device).long()
        self.row_offsets = torch.tensor([0, data.n_users, data.n_users], device=self.device)
        self.gradient = model.table.grad = torch.zeros_like(model.table)
        self.table_adam = (RowAdam if self.is_sparse else TableAdam)(model.table, self.lr)
        others = [p for p in model.parameters() if p is not model.table]
        self.adam = dense_adam(others, self.lr) if others else None

    def _scaled(self, vectors: Tensor) -> Tensor:
        return normalize(vectors) if self.is_cosine else vectors

    @torch.no_grad()
    def embeddings(self) -> Embeddings:
        final = self._scaled(self.model.eval()().detach())
        return Embeddings(final[: self.data.n_users], final[self.data.n_users :])

    def _sample(self, mixture: list[Negatives], seed: int) -> Tensor:
        return self.sampler.triples(mixture, self.embeddings(), seed)

    def backward(
        self, triples: Tensor, penalty: Penalty | None, needs_items: bool, loss: Loss = bpr_loss
    ) -> Tensor:
        """Accumulate a batch's gradient, and return its ranking, L2 and penalty losses."""
        model, size = self.model, len(triples)
        rows = (triples + self.row_offsets).T.flatten()
        # Making the gathered rows a leaf keeps autograd from allocating a table-sized gradient.
        base = model.table.detach().index_select(0, rows).requires_grad_()
        final = model()
        vectors = base if model.is_lookup else embedding(rows, final)
        users, positives, negatives = self._scaled(vectors).view(3, size, -1).unbind()
        items = self._scaled(final[model.n_users :]) if needs_items else None
        batch = Batch(triples, users, positives, negatives, items)
        ranking = loss(batch)
        if penalty is None or (penalty_loss := penalty(batch)) is None:
            penalty_loss = ranking.new_zeros(())
        (ranking + penalty_loss).backward()
        with torch.no_grad():
            decay = self.config.l2 / size
            gradient = base * decay if base.grad is None else base.grad.add_(base, alpha=decay)
            _accumulate(self.gradient, rows, gradient)
            l2 = decay / 2 * (base.flatten() @ base.flatten())
            return torch.stack([ranking, l2, penalty_loss])

    def _step(self, rows: Tensor | None) -> None:
        """Update the weights and clear the gradient, which is zero outside `rows` if given."""
        self.table_adam.step(self.gradient, rows)
        if rows is None:
            self.gradient.zero_()
        else:
            self.gradient.index_fill_(0, rows, 0)
        if self.adam is not None:
            self.adam.step()
            self.adam.zero_grad(set_to_none=False)

    def _fit(self, triples: Tensor, terms: Terms) -> Sequence[float]:
        self.model.train()
        loss, penalty, needs_items = terms.loss or self.loss, terms.penalty, terms.needs_items
        only_batch_rows = self.is_sparse and self.model.is_lookup and not needs_items
        sums = self.gradient.new_zeros(3)
        for first in range(0, len(triples), self.batch_size):
            batch = triples[first : first + self.batch_size]
            sums.add_(self.backward(batch, penalty, needs_items, loss), alpha=len(batch))
            self._step((batch + self.row_offsets).flatten() if only_batch_rows else None)
        return sums.cpu().tolist()

    def _summed_bce(self) -> NDArray[np.float64]:
        users, items = self.sampler.seen_users, self.sampler.seen_items
        losses = softplus(-pair_scores(self.embeddings(), users, items)).double()
        sums = losses.new_zeros(self.data.membership.n_combinations)
        _accumulate(sums, self.item_groups[items], losses)
        return sums.cpu().numpy()

    def state_dict(self) -> StateDict:
        # For built-in backbones both engines save the same state, so either can resume a run.
        weights = self.model.state_dict()
        state = {"table": weights.pop("table")} | self.table_adam.state_dict()
        if weights:
            state["others"] = weights
        if self.adam is not None:
            state["adam"] = self.adam.state_dict()
        return state

    def load_state_dict(self, state: StateDict) -> None:
        self.model.load_state_dict({"table": state["table"], **state.get("others", {})})
        self.table_adam.load_state_dict(state)
        if self.adam is not None:
            # Adam does not copy loaded tensors, so training would modify the caller's state.
            self.adam.load_state_dict(deepcopy(state["adam"]))


def _accumulate(total: Tensor, rows: Tensor, values: Tensor) -> None:
    """Add `values` to `rows` of `total` in a fixed order, so that results are reproducible."""
    # index_add_ is deterministic only on the CPU, and index_put_ only on a GPU.
    if total.device.type == "cpu":
        total.index_add_(0, rows, values)
    else:
        total.index_put_((rows,), values, accumulate=True)
