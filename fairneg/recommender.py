"""Compute top-k recommendations from a saved model folder.

This module imports nothing from fairneg, because its source is copied into the MLflow model.
"""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from safetensors.numpy import load_file

WEIGHTS, KNOWN, IDS = "weights.safetensors", "known.safetensors", "ids.json"
EXCLUDED = {
    "all": ("train", "valid", "test"),
    "train": ("train",),
    "train+valid": ("train", "valid"),
    "none": (),
}
# A blend raises its item-to-item scores to this share of a user's highest, or to the minimum.
BLEND_FLOOR, MIN_BLEND_FLOOR = 0.01, 1e-9
_BLOCK_CELLS, _BLOCK_MULTIPLE = 2**22, 8


def _top_k(scores: NDArray[np.floating], k: int) -> NDArray[np.int64]:
    """Return each row's top k columns, best first. As in evaluation, the lower index wins a tie."""
    kth_score = np.partition(scores, -k, axis=1)[:, [-k]]
    above, tied = scores > kth_score, scores == kth_score
    chosen = above | (tied & (tied.cumsum(1, np.int32) <= k - above.sum(1, keepdims=True)))
    columns = chosen.nonzero()[1].reshape(-1, k)
    order = np.argsort(-np.take_along_axis(scores, columns, 1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


class Recommender:
    """Holds a model's weights, the original IDs, and each user's known items."""

    def __init__(self, folder: Path) -> None:
        self.weights, ids = load_file(folder / WEIGHTS), json.loads((folder / IDS).read_bytes())
        self.user_ids, self.item_ids = (np.array(ids[key], object) for key in ("users", "items"))
        self.known = load_file(folder / KNOWN)
        self.user_index = {user: index for index, user in enumerate(ids["users"])}
        if "similarity" in self.weights:
            sizes = len(self.known["train.starts"]) - 1, len(self.weights["similarity"])
        else:
            sizes = len(self.weights["users"]), len(self.weights["items"])
        if (len(self.user_ids), len(self.item_ids)) != sizes:
            raise ValueError("the number of IDs does not match the size of the weights")

    def problem(self, users: Sequence[str], k: int, exclude: str) -> str | None:
        """Return an error message if the request is invalid, otherwise None."""
        if unknown := [user for user in users if user not in self.user_index]:
            more = f" and {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
            return (
                f"The model does not know the user {unknown[0]!r}{more}. It knows only the "
                f"users in its training data, such as {self.user_ids[0]!r}."
            )
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < 1:
            return f"k cannot be {k!r}. Give a whole number of 1 or more."
        if exclude not in EXCLUDED:
            return f"exclude cannot be {exclude!r}. Choose from: {', '.join(EXCLUDED)}."
        return None

    def _known_items(self, split: str, user: int) -> NDArray[np.int32]:
        starts = self.known[f"{split}.starts"]
        return self.known[f"{split}.items"][starts[user] : starts[user + 1]]

    def _similarity_sums(self, users: NDArray[np.int64]) -> NDArray[np.float32]:
        similarity = self.weights["similarity"]
        rows = [similarity[self._known_items("train", user)].sum(0) for user in users]
        return np.array(rows, np.float32).reshape(len(users), len(similarity))

    def _dot_products(self, users: NDArray[np.int64]) -> NDArray[np.float32]:
        # BLAS rounds a single row differently. Padding keeps scores independent of the request.
        padded = np.resize(users, -(-len(users) // _BLOCK_MULTIPLE) * _BLOCK_MULTIPLE)
        return (self.weights["users"][padded] @ self.weights["items"].T)[: len(users)]

    def _model_scores(self, users: NDArray[np.int64]) -> NDArray[np.float32]:
        if "similarity" not in self.weights:
            return self._dot_products(users)
        sums = self._similarity_sums(users)
        if "users" not in self.weights:
            return sums
        floors = np.maximum(BLEND_FLOOR * sums.max(1, keepdims=True), MIN_BLEND_FLOOR)
        return np.log(np.maximum(sums, floors)) + self._dot_products(users)

    def _scores(self, users: NDArray[np.int64]) -> NDArray[np.floating]:
        """Return the scores under any group weights, in float64 so that those create no ties."""
        scores = self._model_scores(users)
        if (multipliers := self.weights.get("item_multipliers")) is None:
            return scores
        return np.where(scores > 0, scores * multipliers, scores) + self.weights["item_offsets"]

    def _recommend_block(self, users: NDArray[np.int64], k: int, exclude: str) -> pd.DataFrame:
        scores = self._scores(users)
        for split in (split for split in EXCLUDED[exclude] if f"{split}.starts" in self.known):
            for row, user in enumerate(users):
                scores[row, self._known_items(split, user)] = -np.inf
        top = _top_k(scores, min(k, len(self.item_ids)))
        values = np.take_along_axis(scores, top, 1)
        rows, ranks = (values > -np.inf).nonzero()
        columns = self.user_ids[users[rows]], ranks + 1, self.item_ids[top[rows, ranks]]
        named = dict(zip(("user", "rank", "item"), columns, strict=True))
        return pd.DataFrame(named | {"score": values[rows, ranks].astype(np.float32)})

    def blocks(self, users: Sequence[str] | None, k: int, exclude: str) -> Iterator[pd.DataFrame]:
        """Yield `user`, `rank`, `item` and `score` rows by block of users. None means all users."""
        indices = np.array(
            [self.user_index[u] for u in (self.user_index if users is None else users)], int
        )
        size = max(_BLOCK_CELLS // len(self.item_ids) // _BLOCK_MULTIPLE, 1) * _BLOCK_MULTIPLE
        for first in range(0, max(len(indices), 1), size):
            yield self._recommend_block(indices[first : first + size], k, exclude)
