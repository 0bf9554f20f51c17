"""The interfaces of a trained model: in training, and once it is saved."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, runtime_checkable

from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor


@runtime_checkable
class Scorer(Protocol):
    """A trained model: any object with this one method. It need not extend this class.

    An `nn.Module` is called in evaluation mode and without gradients. A model of your own is saved
    as each user's best scores, so that it is served without its code, torch or pickle.
    """

    def scores(self, users: "Tensor") -> "Tensor":
        """Score the whole catalogue for some users.

        Args:
            users: User indices, on the run's device.

        Returns:
            The (len(users), items) scores. An item with minus infinity is never listed.
        """


class SizedScorer(Scorer, Protocol):
    """A scorer as the rankers need it. They may overwrite the scores that it returns.

    If `_block_scorer()` gives a thread-safe function of `(out, users)` on NumPy arrays, the fused
    ranker uses that. With `_sparse_factors()`, it selects from the sparse product, user by user.
    """

    @property
    def n_items(self) -> int:
        """The size of the catalogue."""


class StoredScorer:
    """Scores from the tensors of a saved model, in NumPy.

    Args:
        weights: The saved tensors.
        starts: Where each user's training items begin in `items`, and then their number.
        items: The training items, user by user.

    Attributes:
        tensors: The names of the saved tensors, by which the kind of model is recognised.
    """

    tensors: tuple[str, ...] = ()

    def __init__(self, weights: Mapping[str, NDArray], starts: NDArray, items: NDArray) -> None:
        self.weights, self.starts, self.items = weights, starts, items

    @classmethod
    def kinds(cls) -> list[type["StoredScorer"]]:
        """Return this class and all that extend it."""
        return [cls, *(kind for child in cls.__subclasses__() for kind in child.kinds())]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of users and of items."""
        raise NotImplementedError

    @property
    def depth(self) -> int | None:
        """How many of a user's best unseen items have a score, or None if all items have one."""
        return None

    def problem(self, k: int, has_history: bool) -> str | None:
        """Return why the model cannot answer such a request, or None if it can."""
        return None

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        """Return float32 scores from each user's index, which is None if new, and their items."""
        raise NotImplementedError
