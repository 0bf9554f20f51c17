"""Scores that were computed in advance: the saved form of any model that is not built in."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.scorers.base import StoredScorer


class StoredScoreTable(StoredScorer):
    """Serves a sparse users x items matrix of scores.

    Its `size` is the number of items, and the largest k for which every list is exact.
    """

    tensors = ("table_starts", "table_items", "table_scores", "table_size")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weights["table_starts"]) - 1, int(self.weights["table_size"][0])

    @property
    def depth(self) -> int | None:
        n_items, depth = self.weights["table_size"]
        return int(depth) if depth < n_items else None

    def problem(self, k: int, has_history: bool) -> str | None:
        if has_history:
            return (
                "This model holds its users' scores, and not the code that computed them, so it "
                "cannot score a history. Name a user that it knows, or train it on the new data."
            )
        if (depth := self.depth) and k > depth:
            return f"This model holds each user's {depth:,} best scores. Choose a k up to that."
        return None

    def scores(self, users: Sequence[int | None], histories: Sequence[NDArray]) -> NDArray:
        starts, items, values = (self.weights[name] for name in self.tensors[:3])
        scores = np.full((len(users), self.shape[1]), -np.inf, np.float32)
        for row, user in enumerate(np.array(users, np.int64)):
            span = slice(starts[user], starts[user + 1])
            scores[row, items[span]] = values[span]
        return scores
