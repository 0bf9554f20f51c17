"""The base of methods that are fitted in one step, without random numbers."""

from abc import abstractmethod
from typing import Any

from fairneg.errors import FairNegError
from fairneg.methods.base import BPR_SETTINGS, Method
from fairneg.scorers import Embeddings, Scorer


class ClosedFormMethod(Method):
    """A method with a closed-form solution. Override `fit`.

    A run has one epoch, whatever `epochs` says, and a sweep runs each config on one seed only.
    """

    is_deterministic = True
    is_closed_form = True
    unshared_settings = (*BPR_SETTINGS, "dim", "l2", "epochs", "patience", "eval_every")

    _fitted: Scorer | None = None

    @abstractmethod
    def fit(self) -> Scorer:
        """Fit the model to `self.data.train`, on `self.device`.

        Returns:
            `Embeddings` or `ItemSimilarity`.
        """

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        """Fit the model. There is no loss to log."""
        self.current_scorer()
        return {}

    def current_scorer(self) -> Scorer:
        """Return the fitted model, and fit it first if need be."""
        if self._fitted is None:
            self._fitted = self.fit()
        return self._fitted

    def embeddings(self) -> Embeddings:
        """Return the fitted model if it is a pair of embedding tables.

        Raises:
            FairNegError: It is another kind of scorer.
        """
        if not isinstance(scorer := self.current_scorer(), Embeddings):
            raise FairNegError(
                f"{self.config.method} has no embeddings. Use current_scorer() instead."
            )
        return scorer

    def state_dict(self) -> dict[str, Any]:
        """Return nothing, since fitting again gives the same model."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Do nothing, since fitting again gives the same model."""
