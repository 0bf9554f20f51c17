"""The torch engine's top-k lists and their counts, computed one block of users at a time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fairneg.data import Interactions
from fairneg.engines.base import GroupTops, block_size
from fairneg.metrics import RankingCounts, TopLists, discounts
from fairneg.scorers import SizedScorer


class _InteractionIndex:
    """Interactions on a device, as (row, column) indices into a block of users x items."""

    def __init__(self, pairs: Interactions, device: torch.device) -> None:
        self.pairs = pairs
        self.rows = torch.tensor(pairs.users, device=device).long()
        self.items = torch.tensor(pairs.items, device=device).long()

    def in_block(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        span = slice(self.pairs.starts[first], self.pairs.starts[last])
        return self.rows[span] - first, self.items[span]


def _top_k(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return each row's k best scores and their columns."""
    values, columns = scores.topk(min(k + 1, scores.shape[1]))
    # topk orders equal scores differently on each device; the lower item index wins.
    tied = ((values[:, 1:] == values[:, :-1]) & (values[:, 1:] > -torch.inf)).any(1).nonzero()[:, 0]
    columns[tied, :k] = scores[tied].argsort(dim=1, descending=True, stable=True)[:, :k]
    return values[:, :k], columns[:, :k]


class TorchRanker:
    """Ranks the catalogue for fixed users. Row r of `known` and `held_out` is user `users[r]`."""

    name = "torch"

    def __init__(
        self,
        users: NDArray[np.int64],
        known: Interactions,
        held_out: Interactions,
        device: torch.device,
    ) -> None:
        self.device = device
        self.users = torch.tensor(users, device=device)
        self.known = _InteractionIndex(known, device)
        self.held_out = _InteractionIndex(held_out, device)
        self.n_held_out = torch.tensor(held_out.counts, device=device)

    def _score_blocks(self, scorer: SizedScorer) -> Iterator[tuple[int, int, Tensor]]:
        """Yield each block's range of rows and its scores, with known items at minus infinity."""
        block = block_size(scorer.n_items, self.device)
        for first in range(0, len(self.users), block):
            last = min(first + block, len(self.users))
            scores = scorer.scores(self.users[first:last])
            # A Python number here would be copied to the device, and the host would wait for that.
            scores.index_put_(self.known.in_block(first, last), scores.new_full((), -torch.inf))
            yield first, last, scores

    def top_by_group(
        self, scorer: SizedScorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""
        for first, _, scores in self._score_blocks(scorer):
            tops = []
            for low, high in pairwise(group_starts.tolist()):
                values, columns = _top_k(scores[:, low:high], k)
                tops.append((values.detach().float().cpu().numpy(), columns.cpu().numpy() + low))
            yield first, tops

    def count(self, scorer: SizedScorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""
        n_items = scorer.n_items
        gains = torch.tensor(discounts(max(ks)), device=self.device)
        ideal = gains.cumsum(0)
        recall, ndcg = gains.new_zeros(len(ks)), gains.new_zeros(len(ks))
        hits = self.users.new_zeros(len(ks), n_items)
        # Whole numbers add up in any order, so a device gives the same exposure on every run.
        by_rank = self.users.new_zeros(n_items, max(ks))
        for first, last, scores in self._score_blocks(scorer):
            values, items = _top_k(scores, max(ks))
            listed = values > -torch.inf
            by_rank.scatter_add_(0, items, listed.long())
            relevant = listed.new_zeros(last - first, n_items)
            relevant[self.held_out.in_block(first, last)] = True
            hit = relevant.gather(1, items) & listed
            n_relevant = self.n_held_out[first:last]
            if len(out.items):
                out.items[first:last] = items.where(listed, -1).cpu().numpy()
                out.is_hit[first:last] = hit.cpu().numpy()
            for row, k in enumerate(ks):
                found = hit[:, :k].double()
                recall[row] += (found.sum(1) / n_relevant).sum()
                ndcg[row] += (found @ gains[:k] / ideal[n_relevant.clamp_max(k) - 1]).sum()
                top = items[:, :k].flatten()
                hits[row].scatter_add_(0, top, hit[:, :k].flatten().long())
        exposure = torch.stack([by_rank[:, :k].sum(1) for k in ks])
        discounted = torch.stack([by_rank[:, :k].double() @ gains[:k] for k in ks])
        sums = recall, ndcg, hits, exposure, discounted
        return RankingCounts(*(each.cpu().numpy() for each in sums))
