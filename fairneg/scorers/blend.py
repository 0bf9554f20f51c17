"""Scores as a blend of embeddings and an item-to-item matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.embeddings import Embeddings, StoredEmbeddings
from fairneg.scorers.item_similarity import ItemSimilarity, StoredItemSimilarity

if TYPE_CHECKING:
    from torch import Tensor

    from fairneg.data import Dataset

# The item-to-item scores are raised to this share of a user's highest, or to the minimum.
_FLOOR, _MIN_FLOOR = 0.01, 1e-9


class BlendedModel(NamedTuple):
    """The dot product of `Embeddings`, plus the logarithm of an `ItemSimilarity`'s score.

    That score is first raised to at least a hundredth of the user's highest.

    Attributes:
        users: As in `Embeddings`.
        items: As in `Embeddings`.
        similarity: As in `ItemSimilarity`.
        history_starts: As in `ItemSimilarity`.
        history_items: As in `ItemSimilarity`.
    """

    users: "Tensor"
    items: "Tensor"
    similarity: "Tensor"
    history_starts: "Tensor"
    history_items: "Tensor"

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.items)

    def scores(self, users: "Tensor") -> "Tensor":
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        sums = ItemSimilarity(*self[2:]).scores(users)
        floors = (_FLOOR * sums.amax(1, keepdim=True)).clamp_min(_MIN_FLOOR)
        return sums.maximum(floors).log_().addmm_(self.users[users], self.items.T)

    def parameters(self) -> dict[str, "Tensor"]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return {"users": self.users, "items": self.items, "similarity": self.similarity}

    def _fits(self, data: "Dataset") -> bool:
        return Embeddings(*self[:2])._fits(data) and ItemSimilarity(*self[2:])._fits(data)


class StoredBlend(StoredEmbeddings):
    """Serves `BlendedModel`."""

    tensors = ("users", "items", "similarity")

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        sums = StoredItemSimilarity(self.weights, self.starts, self.items).scores(users, histories)
        floors = np.maximum(_FLOOR * sums.max(1, keepdims=True), _MIN_FLOOR)
        return np.log(np.maximum(sums, floors)) + super().scores(users, histories)
