"""The torch engine's exact negative sampler, without a loop over users or rejection sampling."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import block_size
from fairneg.engines.negatives import Negatives
from fairneg.scorers import Embeddings


class TorchSampler:
    """Holds the training pairs on a device, and draws an epoch's triples there."""

    def __init__(self, data: Dataset, per_pair: int, device: torch.device) -> None:
        self.data, self.device = data, device
        train = data.train
        self.seen_users = self._to_device(train.users).long()
        self.seen_items = self._to_device(train.items).long()
        draws = per_pair * (train.counts < data.n_items)
        pairs = self._to_device(np.repeat(np.arange(len(train)), draws[train.users]))
        self.users, self.positives = self.seen_users[pairs], self.seen_items[pairs]
        self.draw_starts = np.concatenate([[0], np.cumsum(draws * train.counts)])
        self.generator = torch.Generator(device)

        # Number the unseen cells of the users x items matrix in row-major order. A user's unseen
        # items in one group then form a contiguous range, and the matrix is never built.
        cells = train.users.astype(np.int64) * data.n_items + train.items
        edges = np.arange(data.n_users)[:, None] * data.n_items + data.membership.sampled_starts
        self.unseen_before_seen = self._to_device(cells - np.arange(len(cells)))
        self.unseen_before_group = self._to_device(edges - np.searchsorted(cells, edges))

    def _to_device(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def _random_below(self, bounds: Tensor) -> Tensor:
        """Draw a uniform integer in [0, bound) for each bound."""
        bits = torch.randint(2**62, bounds.shape, generator=self.generator, device=self.device)
        return bits % bounds

    def _categorical(self, weights: Tensor, rows: Tensor) -> Tensor:
        """For each entry of `rows`, draw a column in proportion to that row of `weights`."""
        # Sums of integers are exact in any order, so a column of weight 0 is never drawn.
        scale = 2.0**36 / weights.sum(1, keepdim=True).clamp_min(1e-20)
        cumulative = (weights * scale).long().flatten().cumsum(0)
        ends = cumulative.view_as(weights)[:, -1]
        starts = torch.cat([ends.new_zeros(1), ends[:-1]])
        targets = starts[rows] + self._random_below((ends - starts)[rows])
        return torch.searchsorted(cumulative, targets, right=True) % weights.shape[1]

    def _draw_uniform(self, component: Negatives) -> Tensor:
        """Draw unseen items uniformly, within a sampled group if `group_p` is set (Eq. 7)."""
        edges = self.unseen_before_group
        if component.group_p is None:
            low, high = edges[self.users, 0], edges[self.users, -1]
        else:
            has_unseen = edges[:, 1:] > edges[:, :-1]
            groups = self._categorical(
                self._to_device(component.group_p).float() * has_unseen, self.users
            )
            low, high = edges[self.users, groups], edges[self.users, groups + 1]
        ranks = low + self._random_below(high - low)
        cells = ranks + torch.searchsorted(self.unseen_before_seen, ranks, right=True)
        return cells % self.data.n_items

    def _draw_weighted(self, component: Negatives, vectors: Embeddings) -> Tensor:
        """Draw from the softmax over each user's unseen items (Eq. 8), a block at a time."""
        data, drawn = self.data, []
        weights = (
            np.ones(data.n_items) if component.item_weights is None else component.item_weights
        )
        log_weights = self._to_device(np.log(weights).astype(np.float32))
        block = block_size(data.n_items, self.device)
        for first in range(0, data.n_users, block):
            last = min(first + block, data.n_users)
            if component.tau is None:
                logits = log_weights.repeat(last - first, 1)
            else:
                scores = vectors.users[first:last] @ vectors.items.T
                logits = scores.sigmoid_().div_(component.tau).add_(log_weights)
            seen = slice(data.train.starts[first], data.train.starts[last])
            logits[self.seen_users[seen] - first, self.seen_items[seen]] = -torch.inf
            if component.group_p is None:
                mass = logits.softmax(1).nan_to_num_()
            else:
                groups = logits.split(np.diff(data.group_starts).tolist(), 1)
                shares = zip(component.group_p.tolist(), groups, strict=True)
                mass = torch.cat([p * group.softmax(1).nan_to_num_() for p, group in shares], 1)
            rows = self.users[self.draw_starts[first] : self.draw_starts[last]] - first
            drawn.append(self._categorical(mass, rows))
        return torch.cat(drawn)

    def _draw(self, component: Negatives, vectors: Embeddings) -> Tensor:
        def candidate() -> Tensor:
            uniform = component.tau is None and component.item_weights is None
            return (
                self._draw_uniform(component)
                if uniform
                else self._draw_weighted(component, vectors)
            )

        best = candidate()
        if component.candidates > 1:
            best_scores = pair_scores(vectors, self.users, best)
            for _ in range(component.candidates - 1):
                challenger = candidate()
                scores = pair_scores(vectors, self.users, challenger)
                best = torch.where(scores > best_scores, challenger, best)
                best_scores = torch.maximum(scores, best_scores)
        return best

    def triples(self, mixture: Sequence[Negatives], vectors: Embeddings, seed: int) -> Tensor:
        """Return (N, 3) shuffled triples whose negatives are sampled from `mixture`."""
        self.generator.manual_seed(seed)
        count = len(self.users)
        negatives, mass = self._draw(mixture[0], vectors), mixture[0].share
        for component in mixture[1:]:
            mass += component.share
            coins = torch.rand(count, generator=self.generator, device=self.device)
            negatives = torch.where(
                coins < component.share / mass, self._draw(component, vectors), negatives
            )
        order = torch.randperm(count, generator=self.generator, device=self.device)
        return torch.stack([self.users, self.positives, negatives], 1).index_select(0, order)


def pair_scores(vectors: Embeddings, users: Tensor, items: Tensor) -> Tensor:
    """Return the score of each (user, item) pair, computed in chunks to limit memory use."""
    chunk_size = block_size(vectors.items.shape[1], users.device)
    return torch.cat(
        [
            (
                vectors.users.index_select(0, user_chunk)
                * vectors.items.index_select(0, item_chunk)
            ).sum(1)
            for user_chunk, item_chunk in zip(
                users.split(chunk_size), items.split(chunk_size), strict=True
            )
        ]
    )
