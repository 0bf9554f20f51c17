"""Scores as sums over a dense item-to-item matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.base import StoredScorer

if TYPE_CHECKING:
    from torch import Tensor

    from fairneg.data import Dataset, Interactions


def entries_of_rows(starts: "Tensor", rows: "Tensor") -> tuple["Tensor", "Tensor"]:
    """Return the positions of some rows' entries in a CSR matrix, and each row's number of them."""
    import torch

    counts = starts[rows + 1] - starts[rows]
    shifts = (starts[rows + 1] - counts.cumsum(0)).repeat_interleave(counts)
    return shifts + torch.arange(len(shifts), device=shifts.device), counts


class ItemSimilarity(NamedTuple):
    """An item-to-item model. A user's scores are the sum of the rows of their training items.

    Attributes:
        similarity: (items, items) what the item of a row adds to the score of the item of a column.
        history_starts: (users + 1,) where each user's items begin in `history_items`.
        history_items: The training items of all users, user by user.
    """

    similarity: "Tensor"
    history_starts: "Tensor"
    history_items: "Tensor"

    @classmethod
    def of(cls, similarity: "Tensor", train: "Interactions") -> "ItemSimilarity":
        """Build the scorer from a matrix and the users' histories.

        Args:
            similarity: The (items, items) matrix.
            train: The training split, from which a saved model also takes the histories.

        Returns:
            The scorer, in float32 on the matrix's device.
        """
        import torch

        similarity = similarity.detach().float().contiguous()
        arrays = train.starts, train.items
        return cls(similarity, *(torch.tensor(a, device=similarity.device).long() for a in arrays))

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.similarity)

    def scores(self, users: "Tensor") -> "Tensor":
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        import torch

        entries, counts = entries_of_rows(self.history_starts, users)
        items, offsets = self.history_items[entries], counts.cumsum(0) - counts
        return torch.nn.functional.embedding_bag(items, self.similarity, offsets, mode="sum")

    def parameters(self) -> dict[str, "Tensor"]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return {"similarity": self.similarity}

    def _fits(self, data: "Dataset") -> bool:
        expected = (data.n_items, data.n_items), (data.n_users + 1,), (len(data.train),)
        return tuple(part.shape for part in self) == expected


class StoredItemSimilarity(StoredScorer):
    """Serves `ItemSimilarity`."""

    tensors = ("similarity",)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, len(self.weights["similarity"])

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        similarity = self.weights["similarity"]
        rows = [similarity[history].sum(0) for history in histories]
        return np.array(rows, np.float32).reshape(len(users), len(similarity))
