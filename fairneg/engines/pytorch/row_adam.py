"""Adam on only some rows of a table."""

from typing import Any

import torch
from torch import Tensor

BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8


class RowAdam:
    """The arithmetic of `torch.optim.SparseAdam`, whose sparse tensors stall a GPU each step."""

    def __init__(self, table: Tensor, lr: float) -> None:
        self.table, self.lr, self.steps = table.detach(), lr, 0
        self.mean, self.square = torch.zeros_like(self.table), torch.zeros_like(self.table)

    def step(self, gradient: Tensor, rows: Tensor | None) -> None:
        """Update `rows`, or with None every row whose gradient is not zero.

        A row may be listed several times: each copy computes and writes the same values.
        """
        self.steps += 1
        size = self.lr * (1 - BETA2**self.steps) ** 0.5 / (1 - BETA1**self.steps)
        tensors = (self.table, self.mean, self.square)
        table, mean, square, gradient = (
            whole if rows is None else whole.index_select(0, rows) for whole in (*tensors, gradient)
        )
        mean = mean.lerp(gradient, 1 - BETA1)
        square = square.lerp(gradient.square(), 1 - BETA2)
        table = table - size * mean / (square.sqrt() + EPSILON)
        reached = gradient.ne(0).any(1, keepdim=True) if rows is None else None
        for whole, new in zip(tensors, (table, mean, square), strict=True):
            if rows is not None:
                whole.index_copy_(0, rows, new)
            elif reached is not None:
                whole.copy_(torch.where(reached, new, whole))

    def state_dict(self) -> dict[str, Any]:
        """The step count and both moments."""
        return {"steps": self.steps, "mean": self.mean, "square": self.square}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        self.steps = state["steps"]
        self.mean.copy_(state["mean"])
        self.square.copy_(state["square"])
