"""Each group's binary cross-entropy over its training pairs, summed in a fixed order."""

import numpy as np
import torch
import triton
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor
from triton.language import constexpr, tensor

from fairneg.data import Dataset
from fairneg.engines.triton import launching
from fairneg.engines.triton.rows import load_rows, own_positions, softplus


@triton.jit
def sum_bce(
    final: tensor,
    users: tensor,
    items: tensor,
    sums: tensor,
    dim: tensor,
    ROWS: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Write each program's sum of -log sigmoid(score) (Eq. 3). A row of -1 stands for no pair."""
    positions = own_positions(ROWS)
    user_rows, item_rows = tl.load(users + positions), tl.load(items + positions)
    mask = user_rows >= 0
    products = load_rows(final, user_rows, mask, dim, COLUMNS)
    products *= load_rows(final, item_rows, mask, dim, COLUMNS)
    losses = tl.where(mask, softplus(-tl.sum(products, 1)), 0.0)
    tl.store(sums + tl.program_id(0), tl.sum(losses))


class GroupLosses:
    """Holds the training pairs by combination of groups, padded so that no program sums two."""

    def __init__(self, data: Dataset, dim: int, device: torch.device) -> None:
        self.tile, self.n_groups = launching.tile(dim), data.membership.n_combinations
        size, groups = self.tile["ROWS"], data.item_groups[data.train.items]
        counts = np.bincount(groups, minlength=self.n_groups)
        programs = -(-counts // size)
        self.groups = np.repeat(np.arange(self.n_groups), programs)
        padding = programs * size - counts
        places = np.arange(counts.sum()) + np.repeat(padding.cumsum() - padding, counts)
        order = np.argsort(groups, kind="stable")
        rows = np.full((2, size * programs.sum()), -1, np.int32)
        rows[:, places] = data.train.users[order], data.n_users + data.train.items[order]
        self.rows = [torch.tensor(each, device=device) for each in rows]
        self.sums = torch.empty(len(self.groups), device=device)

    def sum_by_group(self, final: Tensor) -> NDArray[np.float64]:
        """Return the (combinations,) sums of the losses."""
        arguments = final, *self.rows, self.sums, final.shape[1]
        launching.launch(sum_bce, len(self.rows[0]), *arguments, **self.tile)
        return np.bincount(self.groups, self.sums.cpu().numpy(), self.n_groups).astype(np.float64)
