"""A BPR epoch in Triton kernels. An MF step is two launches, and only the losses are read back."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.backbones.base import Backbone
from fairneg.backbones.lightgcn import LightGCN
from fairneg.data import Dataset
from fairneg.engines.adam import adam_schedule
from fairneg.engines.base import BAD_TRIPLES, Engine, StateDict, Terms
from fairneg.engines.losses import Batch
from fairneg.engines.negatives import Negatives
from fairneg.engines.triton import launching, step_kernels
from fairneg.engines.triton.group_losses import GroupLosses
from fairneg.engines.triton.propagation import Propagation
from fairneg.engines.triton.sampling import TritonSampler
from fairneg.errors import FairNegError
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig

_TERMS_AT_ONCE = 4
# A CUDA graph takes memory for each launch, so longer epochs are launched from Python.
_MAX_CAPTURED_STEPS = 8192


class _EpochBuffers:
    """All that the steps read about an epoch, at the fixed addresses that a CUDA graph needs.

    Attributes:
        rows: By entry, its row of the table.
        keys: The entries' batch * table rows + row, in ascending order.
        order: For each key, the number of its entry within its batch.
        statistics: By triple, the `STATISTICS` of the step kernels.
        schedule: By step, Adam's step size and epsilon.
        terms: By entry of one batch, its gradient.
        replay: Runs the steps of an epoch without a penalty, once they have run before.
    """

    def __init__(self, n_triples: int, batch_size: int, table: Tensor) -> None:
        self.n_triples, self.n_steps = n_triples, -(-n_triples // batch_size)
        self.rows, self.unsorted_keys, self.keys, self.order = (
            table.new_empty(3 * n_triples, dtype=torch.int64) for _ in range(4)
        )
        self.statistics = table.new_empty(n_triples, step_kernels.STATISTICS.value)
        self.schedule = table.new_empty(self.n_steps, 2)
        self.terms = table.new_empty(min(batch_size, n_triples), 3, table.shape[1])
        self.has_run = False
        self.replay: Callable[[], None] | None = None


class TritonEngine(Engine):
    """Trains the embedding table of MF or LightGCN in place, on the device that holds it."""

    name = "triton"

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        super().__init__(config, data, model)
        self.table = self.final = model.table.detach()
        self.mean, self.square = torch.zeros_like(self.table), torch.zeros_like(self.table)
        self.propagation = None
        if isinstance(model, LightGCN):
            self.propagation = Propagation(model)
            self.final, self.gradient = torch.empty_like(self.table), torch.empty_like(self.table)
        self.steps, self.sampler = 0, TritonSampler(data, config.negatives, self.device)
        self.buffers = _EpochBuffers(0, self.batch_size, self.table)

    @cached_property
    def final_gradient(self) -> Tensor:
        """The gradient for the final embeddings, for steps that reach beyond the batch's rows."""
        return torch.empty_like(self.table)

    @cached_property
    def _group_losses(self) -> GroupLosses:
        return GroupLosses(self.data, self.config.dim, self.device)

    def _forward(self) -> Tensor:
        if self.propagation is not None:
            self.propagation.apply(self.table, self.final)
        return self.final

    def embeddings(self) -> Embeddings:
        final = self._forward()
        return Embeddings(final[: self.data.n_users], final[self.data.n_users :])

    def _sample(self, mixture: list[Negatives], seed: int) -> Tensor:
        needs_scores = any(component.needs_scores for component in mixture)
        return self.sampler.triples(mixture, self._forward() if needs_scores else self.final, seed)

    def _load_epoch(self, triples: Tensor) -> _EpochBuffers:
        """Sort the triples' entries, and upload the step sizes."""
        if triples.shape[1:] != (3,):
            raise FairNegError(BAD_TRIPLES)
        if len(triples) != self.buffers.n_triples:
            self.buffers = _EpochBuffers(len(triples), self.batch_size, self.table)
        buffers, count = self.buffers, len(triples)
        launching.launch(
            step_kernels.index_entries,
            count,
            triples.to(self.device, torch.int64).contiguous(),
            *(buffers.rows, buffers.unsorted_keys, buffers.statistics),
            *(count, self.batch_size, self.data.n_users, len(self.table)),
            ROWS=launching.tile(1)["ROWS"],
        )
        torch.sort(buffers.unsorted_keys, stable=True, out=(buffers.keys, buffers.order))
        buffers.order.remainder_(3 * self.batch_size)
        schedule = adam_schedule(self.lr, self.steps, buffers.n_steps, self.is_sparse)
        launching.upload(schedule, buffers.schedule)
        return buffers

    def _add_terms(self, terms: Terms, totals: Tensor, first: int, size: int) -> Tensor | None:
        """Put a loss's gradient in place of BPR's, add a penalty's, and add both to `totals`.

        Returns:
            The gradient for the final embeddings of all items, if there is one.
        """
        rows, n_users = self.buffers.rows[3 * first : 3 * (first + size)], self.data.n_users
        vectors = self.final.index_select(0, rows).view(size, 3, -1).requires_grad_()
        items = self.final[n_users:].detach().requires_grad_() if terms.needs_items else None
        triples = rows.view(size, 3).clone()
        triples[:, 1:].sub_(n_users)
        users, positives, negatives = vectors.unbind(1)
        if terms.loss is not None:
            self.buffers.terms.zero_()
        batch = Batch(triples, users, positives, negatives, items)
        for term, total in zip(terms[:2], totals, strict=True):
            if term is not None and (value := term(batch)) is not None:
                if value.requires_grad:
                    value.backward()
                total.add_(value.detach().reshape(()), alpha=size)
        if vectors.grad is not None:
            self.buffers.terms[:size].add_(vectors.grad)
        return None if items is None else items.grad

    def _step(self, step: int, add_terms: Callable[[int, int], Tensor | None] | None) -> None:
        """Launch one step. Without a penalty it calls nothing but kernels."""
        buffers, (n_rows, dim), first = self.buffers, self.table.shape, step * self.batch_size
        size = min(self.batch_size, buffers.n_triples - first)
        launching.launch(
            step_kernels.bpr_terms,
            size,
            *(self._forward(), None if self.propagation is None else self.table),
            *(buffers.rows, buffers.terms, buffers.statistics, first, size, dim),
            **launching.tile(dim, depth=2),
        )
        item_gradient = add_terms(first, size) if add_terms else None
        entries = buffers.terms, buffers.keys, buffers.order
        batch = step, first, size, n_rows, (3 * size).bit_length(), dim
        tile, gradient = launching.deep_tile(dim, _TERMS_AT_ONCE), None
        if self.propagation is not None or item_gradient is not None:
            gradient = self.final_gradient
            launching.launch(step_kernels.sum_terms, n_rows, gradient, *entries, *batch, **tile)
            if item_gradient is not None:
                gradient[self.data.n_users :].add_(item_gradient)
            if self.propagation is not None:
                self.propagation.apply(self.final_gradient, self.gradient)
                gradient = self.gradient
        by_entry = self.is_sparse and gradient is None
        launching.launch(
            step_kernels.adam_step,
            3 * size if by_entry else n_rows,
            *(self.table, self.mean, self.square, buffers.schedule, gradient),
            *(*entries, *batch, self.config.l2 / size),
            IS_SPARSE=self.is_sparse,
            BY_ENTRY=by_entry,
            **tile,
        )

    def _steps(self, add_terms: Callable[[int, int], Tensor | None] | None = None) -> None:
        for step in range(self.buffers.n_steps):
            self._step(step, add_terms)

    def _fit(self, triples: Tensor, terms: Terms) -> Sequence[float]:
        buffers, totals = self._load_epoch(triples), self.table.new_zeros(2)
        if terms.penalty or terms.loss:
            self._steps(partial(self._add_terms, terms, totals))
        else:
            # The first epoch compiles the kernels, which cannot be done during a capture.
            if buffers.has_run and not buffers.replay and buffers.n_steps <= _MAX_CAPTURED_STEPS:
                buffers.replay = launching.capture(self._steps, self.device)
            (buffers.replay or self._steps)()
            buffers.has_run = True
        self.steps += buffers.n_steps
        sums = torch.cat([buffers.statistics.sum(0, dtype=torch.float64), totals.double()])
        bpr, norms, bad_indices, own_loss, penalty_loss = sums.cpu().tolist()
        if bad_indices:
            raise FairNegError(BAD_TRIPLES)
        return own_loss if terms.loss else bpr, self.config.l2 / 2 * norms, penalty_loss

    def _summed_bce(self) -> NDArray[np.float64]:
        return self._group_losses.sum_by_group(self._forward())

    def state_dict(self) -> StateDict:
        return {"steps": self.steps, "table": self.table, "mean": self.mean, "square": self.square}

    def load_state_dict(self, state: StateDict) -> None:
        self.steps = state["steps"]
        for name in ("table", "mean", "square"):
            getattr(self, name).copy_(state[name])
