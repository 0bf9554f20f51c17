"""The Triton engine's negative sampler, which keeps the training pairs on the device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.negatives import Negatives
from fairneg.engines.triton import launching
from fairneg.engines.triton.draw_kernels import draw_triples

# Item weights become whole numbers, which subtract exactly. Their sum still fits a float64.
_MAX_TOTAL_WEIGHT = 2**52


class TritonSampler:
    """Samples an epoch's triples with one launch for each component of the mixture."""

    def __init__(self, data: Dataset, per_pair: int, device: torch.device) -> None:
        self.data, self.device, self.generator = data, device, torch.Generator(device)
        train, users = data.train, data.train.users
        draws = per_pair * (train.counts < data.n_items)
        cells = users.astype(np.int64) * data.n_items + train.items
        starts = data.membership.sampled_starts
        edges = np.arange(data.n_users)[:, None] * data.n_items + starts
        pairs = np.repeat(np.arange(len(train)), draws[users])
        arrays = pairs, users, train.items, starts, np.searchsorted(cells, edges)
        self.tables = [torch.tensor(array, device=device) for array in arrays]
        self.n_draws, self.items = len(pairs), self.tables[2]
        self.group_p = torch.ones(len(starts) - 1, dtype=torch.float64, device=device)

    def _cumulative_weights(self, component: Negatives) -> tuple[Tensor | None, Tensor | None]:
        """Return the cumulative weights of the items, and of the training pairs' items."""
        if component.item_weights is None:
            return None, None
        scaled = np.ceil(component.item_weights * (_MAX_TOTAL_WEIGHT // self.data.n_items))
        weights = torch.empty(self.data.n_items, dtype=torch.int64, device=self.device)
        launching.upload(scaled, weights)
        # The second sum may wrap around, which leaves its differences within a user exact.
        of_items, of_pairs = (
            torch.nn.functional.pad(each.cumsum(0), (1, 0))
            for each in (weights, weights.index_select(0, self.items))
        )
        return of_items, of_pairs

    def triples(self, mixture: Sequence[Negatives], final: Tensor, seed: int) -> Tensor:
        """Return (N, 3) shuffled triples whose negatives are sampled from `mixture`."""
        data, dim, count = self.data, final.shape[1], self.n_draws
        places = torch.randperm(
            count, generator=self.generator.manual_seed(seed), device=self.device
        )
        triples = places.new_empty(count, 3)
        shares = [0.0, *np.cumsum([part.share for part in mixture[:-1]]).tolist(), 2.0]
        for index, component in enumerate(mixture):
            if component.group_p is not None:
                launching.upload(component.group_p, self.group_p)
            scoring: tuple[Tensor | None, ...] = None, None
            if component.needs_scores:
                scoring = final, torch.linalg.vector_norm(final[data.n_users :], dim=1).max()
            stride = len(self.group_p) if component.group_p is None else 1
            launching.launch(
                draw_triples,
                count,
                *(triples, places, *self.tables, self.group_p),
                *(*self._cumulative_weights(component), *scoring),
                *(seed % 2**63, count, data.n_users, len(self.group_p), stride),
                *(data.n_items.bit_length(), int(component.candidates), dim),
                *(1 / component.tau if component.tau else 0.0, shares[index], shares[index + 1]),
                **launching.tile(dim if component.needs_scores else 1),
            )
        return triples
