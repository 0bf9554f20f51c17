"""Scores as dot products of embeddings."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.base import StoredScorer
from fairneg.scorers.fold_in import FoldIn

if TYPE_CHECKING:
    from torch import Tensor

    from fairneg.data import Dataset

_BLOCK_MULTIPLE = 8


def batch_independent_product(users: NDArray, items: NDArray) -> NDArray:
    """Return users @ items.T. The users are padded, since BLAS rounds a single row differently."""
    return (np.pad(users, ((0, -len(users) % _BLOCK_MULTIPLE), (0, 0))) @ items.T)[: len(users)]


class Embeddings(NamedTuple):
    """Final user and item embeddings. A score is the dot product of two rows.

    Attributes:
        users: (users, d) one row per user.
        items: (items, d) one row per item.
    """

    users: "Tensor"
    items: "Tensor"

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
        return self.users[users] @ self.items.T

    def parameters(self) -> dict[str, "Tensor"]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return self._asdict()

    def _fits(self, data: "Dataset") -> bool:
        dim = self.items.shape[-1]
        return (self.users.shape, self.items.shape) == ((data.n_users, dim), (data.n_items, dim))

    def _block_scorer(self) -> Callable[[NDArray[np.float32], NDArray[np.int64]], object]:
        user_vectors, item_vectors = (table.detach().float().numpy() for table in self)
        return lambda out, users: np.matmul(user_vectors[users], item_vectors.T, out=out)


class StoredEmbeddings(StoredScorer):
    """Serves `Embeddings`. A history gets its embedding by fold-in."""

    tensors: tuple[str, ...] = ("users", "items")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights["users"]), len(self.weights["items"])

    @cached_property
    def _fold_in(self) -> FoldIn:
        return FoldIn(self.weights["users"], self.weights["items"], self.starts, self.items)

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        table = self.weights["users"]
        vectors = np.zeros((len(users), table.shape[1]), np.float32)
        for row, (user, history) in enumerate(zip(users, histories, strict=True)):
            if user is not None:
                vectors[row] = table[user]
            elif len(history):
                vectors[row] = self._fold_in.embed(history)
        return batch_independent_product(vectors, self.weights["items"])
