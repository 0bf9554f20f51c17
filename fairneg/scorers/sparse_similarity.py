"""Scores as sums over a sparse item-to-item matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.base import StoredScorer
from fairneg.scorers.embeddings import batch_independent_product
from fairneg.scorers.item_similarity import ItemSimilarity, entries_of_rows

if TYPE_CHECKING:
    from torch import Tensor

    from fairneg.data import Dataset

_MIN_TERMS = 2**12


class SparseSimilarity(NamedTuple):
    """An `ItemSimilarity` whose matrix is a sparse one plus one of low rank.

    Attributes:
        weight_starts: (items + 1,) where each item's sparse row begins in the next two tensors.
        weight_items: In int32, the items whose scores a row adds to; each at most once.
        weights: In float32, what it adds.
        row_factors: (items, rank) the left factor of the low-rank matrix. The rank may be 0.
        column_factors: (items, rank) its right factor.
        history_starts: As in `ItemSimilarity`.
        history_items: As in `ItemSimilarity`.
    """

    weight_starts: "Tensor"
    weight_items: "Tensor"
    weights: "Tensor"
    row_factors: "Tensor"
    column_factors: "Tensor"
    history_starts: "Tensor"
    history_items: "Tensor"

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.weight_starts) - 1

    def scores(self, users: "Tensor") -> "Tensor":
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        import torch

        pairs, lengths = entries_of_rows(self.history_starts, users)
        items, firsts = self.history_items[pairs], torch.repeat_interleave(lengths) * self.n_items
        sums = (self._user_factors(users) @ self.column_factors.T).flatten()
        # The terms are added in parts, so that their indices take no more memory than the scores.
        parts = int(self.weight_starts.diff()[items].sum()) // max(len(sums) // 8, _MIN_TERMS) + 1
        for rows, offsets in zip(items.chunk(parts), firsts.chunk(parts), strict=True):
            entries, counts = entries_of_rows(self.weight_starts, rows)
            cells = offsets.repeat_interleave(counts) + self.weight_items[entries]
            # index_add_ is deterministic only on the CPU, and index_put_ only on a GPU.
            if sums.is_cpu:
                sums.index_add_(0, cells, self.weights[entries])
            else:
                sums.index_put_((cells,), self.weights[entries], accumulate=True)
        return sums.view(len(users), self.n_items)

    def parameters(self) -> dict[str, "Tensor"]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return dict(zip(StoredSparseSimilarity.tensors, self[:5], strict=True))

    def _fits(self, data: "Dataset") -> bool:
        return (self.n_items, len(self.history_items)) == (data.n_items, len(data.train))

    def _user_factors(self, users: "Tensor") -> "Tensor":
        if not self.row_factors.shape[1]:
            return self.row_factors.new_zeros(len(users), 0)
        return ItemSimilarity(self.row_factors, *self[5:]).scores(users)

    def _sparse_factors(self) -> tuple[NDArray, NDArray, list[NDArray], int]:
        *weights, factors, _, starts, items = (part.numpy() for part in self)
        return starts, items, weights, factors.shape[1]

    def _low_rank_into(self, out: NDArray[np.float32], users: NDArray[np.int64]) -> None:
        factors = self._user_factors(self.history_starts.new_tensor(users))
        np.matmul(factors.numpy(), self.column_factors.numpy().T, out=out)


class StoredSparseSimilarity(StoredScorer):
    """Serves `SparseSimilarity`."""

    tensors = ("weight_starts", "weight_items", "weights", "row_factors", "column_factors")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, len(self.weights["weight_starts"]) - 1

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        starts, items, weights, left, right = (self.weights[name] for name in self.tensors)
        sums = np.array([left[history].sum(0) for history in histories], np.float32)
        scores = batch_independent_product(sums.reshape(len(users), left.shape[1]), right)
        for row, history in zip(scores, histories, strict=True):
            for first, last in zip(starts[history], starts[history + 1], strict=True):
                np.add.at(row, items[first:last], weights[first:last])
        return scores
