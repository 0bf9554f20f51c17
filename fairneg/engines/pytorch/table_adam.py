"""Dense Adam on a whole embedding table, with the interface and saved state of RowAdam."""

import torch
from torch import Tensor, nn

from fairneg.engines.base import StateDict
from fairneg.engines.pytorch.row_adam import RowAdam


def dense_adam(parameters: list[nn.Parameter], lr: float) -> torch.optim.Adam:
    """Create torch's Adam, with its `fused` option on the devices that support it."""
    return torch.optim.Adam(parameters, lr=lr, fused=parameters[0].device.type in ("cpu", "cuda"))


class TableAdam(RowAdam):
    """Updates every row of the table, including those whose gradient is zero."""

    def __init__(self, table: nn.Parameter, lr: float) -> None:
        super().__init__(table, lr)
        self.adam = dense_adam([table], lr)
        self.count = torch.zeros((), device=table.device if self.adam.defaults["fused"] else "cpu")
        self.adam.state[table] = {
            "step": self.count,
            "exp_avg": self.mean,
            "exp_avg_sq": self.square,
        }

    def step(self, gradient: Tensor, rows: Tensor | None) -> None:
        """Update all rows. `gradient` is the table's own `grad`."""
        self.steps += 1
        self.adam.step()

    def load_state_dict(self, state: StateDict) -> None:
        super().load_state_dict(state)
        self.count.fill_(self.steps)
