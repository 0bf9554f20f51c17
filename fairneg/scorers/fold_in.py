"""Fold-in: estimate a new user's embedding from the embeddings of the items in their history.

A ridge regression learns, from the model's own users, the map from a history to the embedding that
training gave its user. So it serves every method alike, and keeps what a method has done for
fairness. This module imports nothing from fairneg, as its source is copied into the MLflow model.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_MAX_FITTED_USERS = 20_000
_RIDGES = 10.0 ** np.arange(-5, 2)


class FoldIn:
    """Maps histories to embeddings.

    Args:
        users: The (users, d) embeddings of the model's users.
        items: The (items, d) embeddings of its items.
        starts: Where each user's training items begin in `known`, and then their number.
        known: The training items, user by user.
    """

    def __init__(self, users: NDArray, items: NDArray, starts: NDArray, known: NDArray) -> None:
        rows = np.flatnonzero(np.diff(starts))
        rows = rows[:: -(-len(rows) // _MAX_FITTED_USERS)]
        histories = [known[starts[row] : starts[row + 1]] for row in rows]
        self.items, self.lengths = items, (min(map(len, histories)), max(map(len, histories)))
        features, targets = self._features(histories), users[rows].astype(np.float64)
        self.centre, self.mean = features.mean(0), targets.mean(0)
        scales = np.where(features.std(0) > 1e-12, features.std(0), np.inf)
        self.slopes = _ridge((features - self.centre) / scales, targets - self.mean)
        self.slopes /= scales[:, None]

    def _features(self, histories: Sequence[NDArray]) -> NDArray[np.float64]:
        """Return the mean item, that times the root of the length, and the length's logarithm."""
        means = np.array([self.items[items].mean(0, np.float64) for items in histories])
        # The regression knows nothing of lengths that no user of the model has.
        lengths = np.clip([[len(items)] for items in histories], *self.lengths)
        return np.hstack([means, means * np.sqrt(lengths), np.log(lengths)])

    def embed(self, history: NDArray) -> NDArray[np.float32]:
        """Return the embedding for a history of one or more distinct item indices."""
        features = self._features([history])[0]
        return ((features - self.centre) @ self.slopes + self.mean).astype(np.float32)


def _ridge(features: NDArray[np.float64], targets: NDArray[np.float64]) -> NDArray[np.float64]:
    """Solve a ridge regression, with the penalty that generalised cross-validation prefers."""
    count = len(features)
    eigenvalues, vectors = np.linalg.eigh(features.T @ features)
    eigenvalues, projected = np.maximum(eigenvalues, 0), vectors.T @ (features.T @ targets)
    total, energies = np.square(targets).sum(), np.square(projected).sum(1)

    def error(ridge: float) -> float:
        divisors = eigenvalues + ridge
        residual = total - (energies * (divisors + ridge) / divisors**2).sum()
        return max(residual, 0) / max(count - 1 - (eigenvalues / divisors).sum(), 1e-9) ** 2

    return vectors @ (projected / (eigenvalues + min(count * _RIDGES, key=error))[:, None])
