"""Draw negatives exactly, on the device, without a loop over users and without rejection."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import Embeddings, block_size
from fairneg.negatives import Negatives


class TorchSampler:
    """Holds the training pairs on a device, and draws an epoch's triples there."""

    def __init__(self, data: Dataset, per_pair: int, device: torch.device) -> None:
        self.data, self.device = data, device
        train = data.train
        self.seen_users = self._put(train.users).long()
        self.seen_items = self._put(train.items).long()
        draws = per_pair * (train.counts < data.n_items)
        pairs = self._put(np.repeat(np.arange(len(train)), draws[train.users]))
        self.users, self.positives = self.seen_users[pairs], self.seen_items[pairs]
        self.draw_starts = np.concatenate([[0], np.cumsum(draws * train.counts)])
        self.generator = torch.Generator(device)

        # Number the unseen cells of the users x items matrix in reading order. Then a user's
        # unseen items of one group are a range of numbers, and no matrix is needed.
        cells = train.users.astype(np.int64) * data.n_items + train.items
        edges = np.arange(data.n_users)[:, None] * data.n_items + data.group_starts
        self.unseen_before_seen = self._put(cells - np.arange(len(cells)))
        self.unseen_before_group = self._put(edges - np.searchsorted(cells, edges))

    def _put(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=self.device)

    def _below(self, bounds: Tensor) -> Tensor:
        """A uniform integer below each bound."""
        bits = torch.randint(2**62, bounds.shape, generator=self.generator, device=self.device)
        return bits % bounds

    def _categorical(self, weights: Tensor, rows: Tensor) -> Tensor:
        """For each entry of `rows`, a column in proportion to that row of `weights`."""
        # Sums of integers are exact in any order, so a column of weight 0 is never drawn.
        scale = 2.0**36 / weights.sum(1, keepdim=True).clamp_min(1e-20)
        running = (weights * scale).long().flatten().cumsum(0)
        ends = running.view_as(weights)[:, -1]
        starts = torch.cat([ends.new_zeros(1), ends[:-1]])
        targets = starts[rows] + self._below((ends - starts)[rows])
        return torch.searchsorted(running, targets, right=True) % weights.shape[1]

    def _draw_flat(self, part: Negatives) -> Tensor:
        """Draw where items are uniform within their range (Eq. 7), by rank among the unseen."""
        edges = self.unseen_before_group
        if part.group_p is None:
            low, high = edges[self.users, 0], edges[self.users, -1]
        else:
            has_unseen = edges[:, 1:] > edges[:, :-1]
            groups = self._categorical(self._put(part.group_p).float() * has_unseen, self.users)
            low, high = edges[self.users, groups], edges[self.users, groups + 1]
        ranks = low + self._below(high - low)
        cells = ranks + torch.searchsorted(self.unseen_before_seen, ranks, right=True)
        return cells % self.data.n_items

    def _draw_weighted(self, part: Negatives, vectors: Embeddings) -> Tensor:
        """Draw from the softmax over each user's unseen items (Eq. 8), a block at a time."""
        data, drawn = self.data, []
        weights = np.ones(data.n_items) if part.item_weights is None else part.item_weights
        log_weights = self._put(np.log(weights).astype(np.float32))
        block = block_size(data.n_items, self.device)
        for first in range(0, data.n_users, block):
            last = min(first + block, data.n_users)
            if part.tau is None:
                logits = log_weights.repeat(last - first, 1)
            else:
                scores = vectors.users[first:last] @ vectors.items.T
                logits = scores.sigmoid_().div_(part.tau).add_(log_weights)
            seen = slice(data.train.starts[first], data.train.starts[last])
            logits[self.seen_users[seen] - first, self.seen_items[seen]] = -torch.inf
            if part.group_p is None:
                mass = logits.softmax(1).nan_to_num_()
            else:
                groups = logits.split(np.diff(data.group_starts).tolist(), 1)
                shares = zip(part.group_p.tolist(), groups, strict=True)
                mass = torch.cat([p * group.softmax(1).nan_to_num_() for p, group in shares], 1)
            rows = self.users[self.draw_starts[first] : self.draw_starts[last]] - first
            drawn.append(self._categorical(mass, rows))
        return torch.cat(drawn)

    def _draw(self, part: Negatives, vectors: Embeddings) -> Tensor:
        def candidate() -> Tensor:
            flat = part.tau is None and part.item_weights is None
            return self._draw_flat(part) if flat else self._draw_weighted(part, vectors)

        best = candidate()
        if part.candidates > 1:
            best_scores = pair_scores(vectors, self.users, best)
            for _ in range(part.candidates - 1):
                rival = candidate()
                scores = pair_scores(vectors, self.users, rival)
                best = torch.where(scores > best_scores, rival, best)
                best_scores = torch.maximum(scores, best_scores)
        return best

    def triples(self, mixture: Sequence[Negatives], vectors: Embeddings, seed: int) -> Tensor:
        """(N, 3) shuffled triples whose negatives follow `mixture`."""
        self.generator.manual_seed(seed)
        count = len(self.users)
        negatives, mass = self._draw(mixture[0], vectors), mixture[0].share
        for part in mixture[1:]:
            mass += part.share
            coins = torch.rand(count, generator=self.generator, device=self.device)
            negatives = torch.where(coins < part.share / mass, self._draw(part, vectors), negatives)
        order = torch.randperm(count, generator=self.generator, device=self.device)
        return torch.stack([self.users, self.positives, negatives], 1).index_select(0, order)


def pair_scores(vectors: Embeddings, users: Tensor, items: Tensor) -> Tensor:
    """The score of each (user, item) pair, gathered in pieces to bound the memory."""
    piece = block_size(vectors.items.shape[1], users.device)
    return torch.cat(
        [
            (vectors.users.index_select(0, some) * vectors.items.index_select(0, theirs)).sum(1)
            for some, theirs in zip(users.split(piece), items.split(piece), strict=True)
        ]
    )
