"""Sparse Adam, which updates only selected rows of an embedding table."""

import torch
from torch import Tensor

from fairneg.engines.adam import BETA1, BETA2, adam_schedule
from fairneg.engines.base import StateDict


class RowAdam:
    """The update of `torch.optim.SparseAdam`, without the sparse tensors that stall a GPU."""

    def __init__(self, table: Tensor, lr: float) -> None:
        self.table, self.lr, self.steps = table.detach(), lr, 0
        self.mean, self.square = torch.zeros_like(self.table), torch.zeros_like(self.table)

    def step(self, gradient: Tensor, rows: Tensor | None) -> None:
        """Update `rows`, or with None every row whose gradient is not zero.

        A row may be listed several times: each copy computes and writes the same values.
        """
        step_size, epsilon = map(float, adam_schedule(self.lr, self.steps, 1, is_sparse=True)[0])
        self.steps += 1
        tensors = (self.table, self.mean, self.square)
        table, mean, square, gradient = (
            full if rows is None else full.index_select(0, rows) for full in (*tensors, gradient)
        )
        mean = mean.lerp(gradient, 1 - BETA1)
        square = square.lerp(gradient.square(), 1 - BETA2)
        table = table - step_size * mean / (square.sqrt() + epsilon)
        has_gradient = gradient.ne(0).any(1, keepdim=True) if rows is None else None
        for full, new in zip(tensors, (table, mean, square), strict=True):
            if rows is not None:
                full.index_copy_(0, rows, new)
            elif has_gradient is not None:
                full.copy_(torch.where(has_gradient, new, full))

    def state_dict(self) -> StateDict:
        """Return the step count and Adam's first (`mean`) and second (`square`) moments."""
        return {"steps": self.steps, "mean": self.mean, "square": self.square}

    def load_state_dict(self, state: StateDict) -> None:
        """Restore the state returned by `state_dict`."""
        self.steps = state["steps"]
        self.mean.copy_(state["mean"])
        self.square.copy_(state["square"])
