"""An epoch in compiled kernels, for MF and LightGCN on the CPU."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from fairneg.backbones.base import Backbone
from fairneg.data import Dataset
from fairneg.engines.adam import adam_schedule
from fairneg.engines.base import BAD_TRIPLES, Engine, StateDict, Terms
from fairneg.engines.fused import bpr
from fairneg.engines.fused.propagation import Propagation
from fairneg.engines.fused.sampling import FusedSampler
from fairneg.engines.fused.simd import LANES, Doubles, Floats, Ints, aligned_zeros, padded
from fairneg.engines.fused.softmax import FusedSoftmax, normalise_rows
from fairneg.engines.fused.training.slots import Tables
from fairneg.engines.fused.training.stepper import Stepper
from fairneg.engines.fused.training.steps import GRADIENT, SLOTS, UPDATE
from fairneg.engines.losses import Batch, Penalty, SampledSoftmax
from fairneg.engines.negatives import Negatives
from fairneg.errors import FairNegError
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig
from fairneg.system.runtime import one_blas_thread

# A kernel cannot be interrupted, so one call takes about this many triples at most.
_TRIPLES_PER_CALL = 2**18


class FusedEngine(Engine):
    """Trains the model's embedding table in place.

    Rows are zero-padded to a multiple of the SIMD width, and the model's parameter becomes a view
    of the unpadded columns. The padding gets no gradient, so it stays zero.
    """

    name = "fused"

    def __init__(self, config: TrainConfig, data: Dataset, model: Backbone) -> None:
        super().__init__(config, data, model)
        shape = data.n_users + data.n_items, padded(config.dim)
        self.table, self.mean, self.square, gradient = (aligned_zeros(*shape) for _ in range(4))
        model.table.data = self._view(self.table).copy_(model.table.detach())
        final, final_gradient, self.propagation = self.table, gradient, None
        if not model.is_lookup:
            final, final_gradient = aligned_zeros(*shape), aligned_zeros(*shape)
            self.propagation = Propagation(data, config.layers, shape[1], config.threads)
        self.tables = Tables(self.table, self.mean, self.square, final, final_gradient, gradient)
        self.steps, self.sampler = 0, FusedSampler(data, config.negatives)
        self.softmax: FusedSoftmax | None = None

    def _view(self, table: Floats) -> Tensor:
        return torch.from_numpy(table)[:, : self.config.dim]

    def _forward(self, users: Ints | None = None) -> Floats:
        """Return the final embeddings. Given `users`, other users' rows are not updated."""
        if self.propagation is not None:
            self.propagation.apply(self.table, None, self.tables.final, users)
        return self.tables.final

    def _forward_all(self) -> Floats:
        with one_blas_thread():
            final = self._forward()
        if not self.is_cosine:
            return final
        units, rows = aligned_zeros(*final.shape), np.arange(len(final), dtype=np.int32)
        normalise_rows(final, rows, units, aligned_zeros(len(final)))
        return units

    def embeddings(self) -> Embeddings:
        final = self._view(self._forward_all())
        return Embeddings(final[: self.data.n_users], final[self.data.n_users :])

    def _sample(self, mixture: list[Negatives], seed: int) -> Tensor:
        needs_scores = any(component.needs_scores for component in mixture)
        final = self._forward_all() if needs_scores else self.tables.final
        return torch.from_numpy(self.sampler.triples(mixture, final, seed))

    def _rows(self, batch: Ints) -> Ints:
        """Return the (3, triples) rows of a batch in the tables."""
        return np.ascontiguousarray((batch + np.array([0, 1, 1]) * self.data.n_users).T)

    def _add_term(self, batch: Ints, slots: Ints, term: Penalty, needs_items: bool) -> float:
        """Add a loss term's gradient for the final embeddings by autograd; return its value."""
        n_users, final = self.data.n_users, self._view(self.tables.final)
        rows = self._rows(batch)
        leaves = [
            final.index_select(0, column).requires_grad_() for column in torch.from_numpy(rows)
        ]
        items = final[n_users:].contiguous().requires_grad_() if needs_items else None
        scaled = normalize if self.is_cosine else lambda vectors: vectors
        users, positives, negatives = map(scaled, leaves)
        every_item = None if items is None else scaled(items)
        loss = term(Batch(torch.from_numpy(batch), users, positives, negatives, every_item))
        if loss is None:
            return 0.0
        if loss.requires_grad:
            loss.backward()
        targets = [*slots.T.copy(), np.arange(n_users, len(final), dtype=np.int32)]
        for leaf, target in zip([*leaves, items], targets, strict=True):
            if leaf is not None and leaf.grad is not None:
                bpr.add_rows(leaf.grad.contiguous().numpy(), target, self.tables.final_gradient)
        return loss.item()

    def _step_in_parts(
        self, stepper: Stepper, batch: Ints, schedule: Doubles, terms: Terms
    ) -> Doubles:
        """Take one step that is not plain BPR on MF; return any other loss, and any penalty."""
        n_users, tables = self.data.n_users, self.tables
        if self.propagation is not None:
            is_used = np.zeros(n_users, bool)
            is_used[batch[:, 0]] = True
            self._forward(users := np.flatnonzero(is_used))
        stepper.run(batch, schedule, SLOTS if terms.loss or self.softmax else GRADIENT)
        slots = stepper.slots[0].of_triple[: len(batch)]
        values = [self._add_term(batch, slots, t, terms.needs_items) if t else 0 for t in terms[:2]]
        if self.softmax and not terms.loss:
            places = self._rows(batch), slots.T.copy()
            values[0] = self.softmax.add_gradient(tables.final, *places, tables.final_gradient)
        if self.propagation is not None:
            self.propagation.apply(tables.final_gradient, users, tables.gradient, None)
            tables.final_gradient[users] = tables.final_gradient[n_users:] = 0
        stepper.run(batch, schedule, UPDATE)
        return np.array(values)

    def _validate_triples(self, triples: Tensor) -> Ints:
        """Return the triples as an array, after the bounds check that the kernels omit.

        A user's method may pass triples of its own.
        """
        array = np.ascontiguousarray(triples.numpy(), np.int64)
        if array.shape[1:] != (3,) or not bpr.in_bounds(
            array, self.data.n_users, self.data.n_items
        ):
            raise FairNegError(BAD_TRIPLES)
        return array

    def _fit(self, triples: Tensor, terms: Terms) -> Sequence[float]:
        config, array = self.config, self._validate_triples(triples)
        size, is_sparse = min(self.batch_size, max(len(array), 1)), self.is_sparse
        schedule = adam_schedule(self.lr, self.steps, -(-len(array) // size), is_sparse)
        if isinstance(self.loss, SampledSoftmax):
            self.softmax = FusedSoftmax(self.loss, size, self.table.shape[1], config.threads)
        is_plain = self.propagation is None and not (terms.penalty or terms.loss or self.softmax)
        steps_per_call = max(_TRIPLES_PER_CALL // size, 1) if is_plain else 1
        is_compact = self.propagation is None and not terms.needs_items
        stepper = Stepper(
            self.tables,
            n_users=self.data.n_users,
            batch_size=size,
            l2=config.l2,
            is_sparse=is_sparse,
            is_compact=is_compact,
            # Autograd adds to the first thread's gradient, so a compact gradient allows no others.
            threads=1 if is_compact and not is_plain else config.threads,
            triples_per_call=min(steps_per_call * size, len(array)),
        )
        sums = np.zeros(2)
        with one_blas_thread():
            for step in range(0, len(schedule), steps_per_call):
                part = array[step * size : (step + steps_per_call) * size]
                steps = schedule[step : step + steps_per_call]
                if is_plain:
                    stepper.run(part, steps, GRADIENT | UPDATE)
                else:
                    sums += len(part) * self._step_in_parts(stepper, part, steps, terms)
                self.steps += len(steps)
        bpr_loss, l2_loss = stepper.shared.totals.tolist()
        return bpr_loss + sums.item(0), l2_loss, sums.item(1)

    def _summed_bce(self) -> NDArray[np.float64]:
        data, sums = self.data, np.zeros(self.data.n_items)
        pairs = data.train.starts, data.train.items
        bpr.sum_bce_by_item(self._forward_all(), *pairs, sums, aligned_zeros(LANES))
        return np.bincount(data.item_groups, sums).astype(np.float64)

    def state_dict(self) -> StateDict:
        tables = {"table": self.table, "mean": self.mean, "square": self.square}
        return {"steps": self.steps} | {name: self._view(table) for name, table in tables.items()}

    def load_state_dict(self, state: StateDict) -> None:
        self.steps = state["steps"]
        for name in ("table", "mean", "square"):
            self._view(getattr(self, name)).copy_(state[name])
