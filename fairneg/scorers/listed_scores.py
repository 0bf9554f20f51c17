"""Scores that another system gave to some items of each user. No other item is ever listed."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.score_table import StoredScoreTable

if TYPE_CHECKING:
    from torch import Tensor

    from fairneg.data import Dataset


class ListedScores(NamedTuple):
    """A sparse users x items matrix of scores on the CPU, which is saved as a table of scores.

    Attributes:
        starts: (users + 1,) where each user's entries begin, and then their number.
        items: In int32, each user's items, best first; each at most once.
        values: In float32, their scores, which fall strictly within a user's entries.
        size: (2,) the number of items, twice: the lists are exact for every k.
    """

    starts: "Tensor"
    items: "Tensor"
    values: "Tensor"
    size: "Tensor"

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return int(self.size[0])

    def entries(
        self, users: NDArray[np.int64], most: NDArray[np.int64] | None = None
    ) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float32]]:
        """List some users' entries, user by user and best first.

        Args:
            users: User indices.
            most: How many entries of each of them to take at most. By default all.

        Returns:
            Each entry's position in `users`, its item and its score.
        """
        starts, items, values = (part.cpu().numpy() for part in self[:3])
        lengths = starts[users + 1] - starts[users]
        lengths = lengths if most is None else np.minimum(lengths, most)
        rows = np.arange(len(users)).repeat(lengths)
        at = (starts[users] - lengths.cumsum() + lengths)[rows] + np.arange(len(rows))
        return rows, items[at], values[at]

    def scores(self, users: "Tensor") -> "Tensor":
        """Score the whole catalogue for some users.

        Args:
            users: User indices.

        Returns:
            The (len(users), items) scores on their device, with minus infinity where none is given.
        """
        scores = self.values.new_empty(len(users), self.n_items, device="cpu")
        self._scores_into(scores.numpy(), users.cpu().numpy())
        return scores.to(users.device)

    def parameters(self) -> dict[str, "Tensor"]:
        """List the tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return dict(zip(StoredScoreTable.tensors, self, strict=True))

    def _fits(self, data: "Dataset") -> bool:
        return (len(self.starts) - 1, self.n_items) == (data.n_users, data.n_items)

    def _scores_into(self, out: NDArray[np.float32], users: NDArray[np.int64]) -> None:
        rows, items, values = self.entries(users)
        out[:] = -np.inf
        out[rows, items] = values

    def _block_scorer(self) -> Callable[[NDArray[np.float32], NDArray[np.int64]], None]:
        return self._scores_into
