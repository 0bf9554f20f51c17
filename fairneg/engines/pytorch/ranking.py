"""The torch engine's top-k lists and their counts, computed one block of users at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.data import Interactions
from fairneg.engines.base import Embeddings, block_size
from fairneg.metrics import RankingCounts, discounts


class _InteractionIndex:
    """Interactions on a device, as (row, column) indices into a block of users x items."""

    def __init__(self, pairs: Interactions, device: torch.device) -> None:
        self.starts = pairs.starts
        self.rows = torch.tensor(pairs.users, device=device).long()
        self.items = torch.tensor(pairs.items, device=device).long()

    def in_block(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        span = slice(self.starts[first], self.starts[last])
        return self.rows[span] - first, self.items[span]


class TorchRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    def __init__(
        self,
        users: NDArray[np.int64],
        known: Interactions,
        held_out: Interactions,
        device: torch.device,
    ) -> None:
        self.device = device
        self.users = torch.tensor(users, device=device)
        self.known, self.held_out = (
            _InteractionIndex(known, device),
            _InteractionIndex(held_out, device),
        )
        self.n_held_out = torch.tensor(held_out.counts, device=device)

    def _top_lists(self, vectors: Embeddings, k: int) -> Iterator[tuple[int, int, Tensor, Tensor]]:
        block = block_size(len(vectors.items), self.device)
        for first in range(0, len(self.users), block):
            last = min(first + block, len(self.users))
            scores = vectors.users[self.users[first:last]] @ vectors.items.T
            scores[self.known.in_block(first, last)] = -torch.inf
            values, items = scores.topk(min(k + 1, scores.shape[1]))
            listed = values > -torch.inf
            # topk orders equal scores differently on each device; the lower item index wins.
            tied = ((values[:, 1:] == values[:, :-1]) & listed[:, 1:]).any(1).nonzero()[:, 0]
            items[tied, :k] = scores[tied].argsort(dim=1, descending=True, stable=True)[:, :k]
            yield first, last, items[:, :k], listed[:, :k]

    def count(self, vectors: Embeddings, ks: Sequence[int]) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k."""
        n_items = len(vectors.items)
        gains = torch.tensor(discounts(max(ks)), device=self.device)
        ideal = gains.cumsum(0)
        recall, ndcg = gains.new_zeros(len(ks)), gains.new_zeros(len(ks))
        hits, exposure = (
            self.users.new_zeros(len(ks), n_items),
            self.users.new_zeros(len(ks), n_items),
        )
        for first, last, items, listed in self._top_lists(vectors, max(ks)):
            relevant = listed.new_zeros(last - first, n_items)
            relevant[self.held_out.in_block(first, last)] = True
            hit = relevant.gather(1, items) & listed
            n_relevant = self.n_held_out[first:last]
            for row, k in enumerate(ks):
                found = hit[:, :k].double()
                recall[row] += (found.sum(1) / n_relevant).sum()
                ndcg[row] += (found @ gains[:k] / ideal[n_relevant.clamp_max(k) - 1]).sum()
                top = items[:, :k].flatten()
                hits[row].scatter_add_(0, top, hit[:, :k].flatten().long())
                exposure[row].scatter_add_(0, top, listed[:, :k].flatten().long())
        return RankingCounts(*(sums.cpu().numpy() for sums in (recall, ndcg, hits, exposure)))
