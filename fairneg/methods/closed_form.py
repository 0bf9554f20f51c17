"""The base of methods that are fitted in one step, without random numbers."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import StateDict
from fairneg.errors import FairNegError
from fairneg.methods.base import BPR_SETTINGS, Method
from fairneg.scorers import Scorer, as_builtin

# A Gram matrix, its factor, its inverse, a temporary, and the trainer's copy of the model.
_SQUARE_MATRICES = 5


def _fits(scorer: object, data: Dataset) -> bool:
    if (builtin := as_builtin(scorer)) is None:
        return isinstance(scorer, Scorer)
    return all(isinstance(part, Tensor) for part in builtin) and builtin._fits(data)


class ClosedFormMethod(Method):
    """A method with a closed-form solution. Override `fit`.

    A run has one epoch, whatever `epochs` says, and a sweep runs each config on one seed only.

    Args:
        config: The run's settings, including the fields of `Config`.
        data: The data set, without its test split.
        device: The torch device to fit on.
    """

    is_deterministic = True
    is_closed_form = True
    unshared_settings = (*BPR_SETTINGS, "dim", "l2", "epochs", "patience", "eval_every")

    _fitted: Scorer | None = None

    @abstractmethod
    def fit(self) -> Scorer:
        """Fit the model to `self.data.train`, on `self.device`.

        Returns:
            Any object with `scores(users)`. `Embeddings` and `ItemSimilarity` also serve new users.
        """

    @classmethod
    def peak_bytes(cls, config: Any, data: Dataset) -> int:
        """Estimate the memory of a run. Override it unless the model is an item-by-item matrix.

        Args:
            config: The run's settings.
            data: The data set.

        Returns:
            The bytes of five item-by-item matrices in float32.
        """
        return _SQUARE_MATRICES * 4 * data.n_items**2

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        """Fit the model.

        Args:
            epoch: Always 1.
            seed: Unused.

        Returns:
            An empty dict, since there is no loss to log.
        """
        self.current_scorer()
        return {}

    def current_scorer(self) -> Scorer:
        """Return the fitted model, and fit it first if need be.

        Returns:
            What `fit` returned.

        Raises:
            FairNegError: That is no scorer for the data set's users and items.
        """
        if self._fitted is None:
            scorer, users, items = self.fit(), self.data.n_users, self.data.n_items
            if not _fits(scorer, self.data):
                raise FairNegError(
                    f"The fit() of {self.config.method} returned no model of this data. Return "
                    f"Embeddings of ({users}, d) and ({items}, d) tensors, "
                    f"ItemSimilarity.of(matrix, self.data.train) with a ({items}, {items}) tensor, "
                    "or any object with scores(users)."
                )
            self._fitted = scorer
        return self._fitted

    def state_dict(self) -> StateDict:
        """Return the state to save in a checkpoint.

        Returns:
            An empty dict, since fitting again gives the same model.
        """
        return {}

    def load_state_dict(self, state: StateDict) -> None:
        """Do nothing, since fitting again gives the same model.

        Args:
            state: A value returned by `state_dict`.
        """
