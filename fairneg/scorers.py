"""The kinds of trained model that can be evaluated, saved and served, as tuples of tensors."""

from typing import NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from fairneg.data import Dataset, Interactions
from fairneg.serving.recommender import BLEND_FLOOR, MIN_BLEND_FLOOR


class Embeddings(NamedTuple):
    """Final user and item embeddings. A score is the dot product of two rows.

    Attributes:
        users: (users, d) one row per user.
        items: (items, d) one row per item.
    """

    users: Tensor
    items: Tensor

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.items)

    def scores(self, users: Tensor) -> Tensor:
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        return self.users[users] @ self.items.T

    def parameters(self) -> dict[str, Tensor]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return self._asdict()


class ItemSimilarity(NamedTuple):
    """An item-to-item model. A user's scores are the sum of the rows of their training items.

    Attributes:
        similarity: (items, items) what the item of a row adds to the score of the item of a column.
        history_starts: (users + 1,) where each user's items begin in `history_items`.
        history_items: The training items of all users, user by user.
    """

    similarity: Tensor
    history_starts: Tensor
    history_items: Tensor

    @classmethod
    def of(cls, similarity: Tensor, train: Interactions) -> "ItemSimilarity":
        """Build the scorer from a matrix and the users' histories.

        Args:
            similarity: The (items, items) matrix.
            train: The training split, from which a saved model also takes the histories.

        Returns:
            The scorer, in float32 on the matrix's device.
        """
        similarity = similarity.detach().float().contiguous()
        arrays = train.starts, train.items
        return cls(similarity, *(torch.tensor(a, device=similarity.device).long() for a in arrays))

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.similarity)

    def scores(self, users: Tensor) -> Tensor:
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        starts = self.history_starts[users]
        counts = self.history_starts[users + 1] - starts
        offsets = counts.cumsum(0) - counts
        shifts = (starts - offsets).repeat_interleave(counts)
        items = self.history_items[shifts + torch.arange(len(shifts), device=shifts.device)]
        return embedding_bag(items, self.similarity, offsets, mode="sum")

    def parameters(self) -> dict[str, Tensor]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return {"similarity": self.similarity}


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

    users: Tensor
    items: Tensor
    similarity: Tensor
    history_starts: Tensor
    history_items: Tensor

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""
        return len(self.items)

    def scores(self, users: Tensor) -> Tensor:
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the model's device.

        Returns:
            The (len(users), items) scores.
        """
        sums = ItemSimilarity(*self[2:]).scores(users)
        floors = (BLEND_FLOOR * sums.amax(1, keepdim=True)).clamp_min(MIN_BLEND_FLOOR)
        return torch.maximum(sums, floors).log_().addmm_(self.users[users], self.items.T)

    def parameters(self) -> dict[str, Tensor]:
        """List the learned tensors.

        Returns:
            The tensors, under the names that a saved model gives them.
        """
        return {"users": self.users, "items": self.items, "similarity": self.similarity}


Scorer = Embeddings | ItemSimilarity | BlendedModel
SCORERS: dict[str, type[Scorer]] = {kind.__name__: kind for kind in get_args(Scorer)}


def fits_data(scorer: object, data: Dataset) -> bool:
    """Return True for a scorer whose tensors have the shapes that `data` requires."""
    if not (isinstance(scorer, Scorer) and all(isinstance(part, Tensor) for part in scorer)):
        return False
    shapes = {name: tuple(part.shape) for name, part in scorer._asdict().items()}
    dim = shapes.get("items", ())[-1:]
    expected = {
        "users": (data.n_users, *dim),
        "items": (data.n_items, *dim),
        "similarity": (data.n_items, data.n_items),
        "history_starts": (data.n_users + 1,),
        "history_items": (len(data.train),),
    }
    return shapes.items() <= expected.items()


def copied(scorer: Scorer) -> Scorer:
    """Return a copy that further training cannot change."""
    kind = next(kind for kind in SCORERS.values() if isinstance(scorer, kind))
    return kind._make(tensor.clone() for tensor in scorer)
