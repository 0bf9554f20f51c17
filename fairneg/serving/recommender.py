"""Compute top-k recommendations from a saved model folder.

Of fairneg it imports only `fold_in`, because the source of both is copied into the MLflow model.
"""

import json
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from safetensors.numpy import load_file

from fairneg.serving.fold_in import FoldIn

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


class Request(NamedTuple):
    """One user to recommend to.

    Attributes:
        user: The user's ID.
        history: The indices of the items to recommend from, or None for a user of the model.
        unknown: The IDs in the history that the model does not know.
    """

    user: str
    history: NDArray[np.int64] | None = None
    unknown: tuple[str, ...] = ()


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

    @cached_property
    def _item_index(self) -> dict[str, int]:
        return {item: index for index, item in enumerate(self.item_ids)}

    @cached_property
    def _fold_in(self) -> FoldIn:
        train = self.known["train.starts"], self.known["train.items"]
        return FoldIn(self.weights["users"], self.weights["items"], *train)

    @cached_property
    def _popularity(self) -> NDArray[np.float64]:
        """Each item's share of the users, with its odds scaled by any group weights."""
        counts = np.bincount(self.known["train.items"], minlength=len(self.item_ids))
        weights = self.weights.get("item_multipliers", 1) * np.exp(
            self.weights.get("item_offsets", 0)
        )
        return counts / len(self.user_ids) * weights

    def prepare_for_histories(self) -> None:
        """Do now what the first request with a history would wait for."""
        self._model_scores([self.with_history("", self.item_ids[:1].tolist())])

    def with_history(self, user: str, items: Sequence[str]) -> Request:
        """Return the request for a user with these item IDs. A spreadsheet's `12.0` is `12`."""
        index = self._item_index
        found = {
            item: index[item] if item in index else index.get(re.sub(r"(?<=\d)\.0+$", "", item))
            for item in items
        }
        known = np.unique(np.array([at for at in found.values() if at is not None], np.int64))
        return Request(user, known, tuple(item for item in found if found[item] is None))

    def problem(self, requests: Sequence[Request], k: int, exclude: str) -> str | None:
        """Return an error message if the requests are invalid, otherwise None."""
        own = (request.user for request in requests if request.history is None)
        if unknown := [user for user in own if user not in self.user_index]:
            more = f" and {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
            return (
                f"The model does not know the user {unknown[0]!r}{more}. It knows only the "
                f"users in its training data, such as {self.user_ids[0]!r}. Give a history for "
                "any other."
            )
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < 1:
            return f"k cannot be {k!r}. Give a whole number of 1 or more."
        if exclude not in EXCLUDED:
            return f"exclude cannot be {exclude!r}. Choose from: {', '.join(EXCLUDED)}."
        return None

    def _items_of(self, request: Request, splits: Sequence[str]) -> NDArray[np.integer]:
        """Return the user's items in these splits. A history stands for all of them."""
        if request.history is not None:
            return request.history if splits else request.history[:0]
        user, parts = self.user_index[request.user], [np.zeros(0, np.int32)]
        for split in splits:
            if (starts := self.known.get(f"{split}.starts")) is not None:
                parts.append(self.known[f"{split}.items"][starts[user] : starts[user + 1]])
        return np.concatenate(parts)

    def _similarity_sums(self, requests: Sequence[Request]) -> NDArray[np.float32]:
        similarity = self.weights["similarity"]
        rows = [similarity[self._items_of(request, ["train"])].sum(0) for request in requests]
        return np.array(rows, np.float32).reshape(len(requests), len(similarity))

    def _dot_products(self, requests: Sequence[Request]) -> NDArray[np.float32]:
        users, items = self.weights["users"], self.weights["items"]
        # BLAS rounds a single row differently. Padding keeps scores independent of the request.
        size = -(-len(requests) // _BLOCK_MULTIPLE) * _BLOCK_MULTIPLE
        vectors = np.zeros((size, users.shape[1]), np.float32)
        for row, (user, history, _) in enumerate(requests):
            if history is None:
                vectors[row] = users[self.user_index[user]]
            elif len(history):
                vectors[row] = self._fold_in.embed(history)
        return (vectors @ items.T)[: len(requests)]

    def _model_scores(self, requests: Sequence[Request]) -> NDArray[np.float32]:
        if "similarity" not in self.weights:
            return self._dot_products(requests)
        sums = self._similarity_sums(requests)
        if "users" not in self.weights:
            return sums
        floors = np.maximum(BLEND_FLOOR * sums.max(1, keepdims=True), MIN_BLEND_FLOOR)
        return np.log(np.maximum(sums, floors)) + self._dot_products(requests)

    def _scores(self, requests: Sequence[Request]) -> NDArray[np.floating]:
        """Return the scores under any group weights, in float64 so that those create no ties."""
        scores: NDArray[np.floating] = self._model_scores(requests)
        if (multipliers := self.weights.get("item_multipliers")) is not None:
            scores = np.where(scores > 0, scores * multipliers, scores)
            scores += self.weights["item_offsets"]
        for row, request in enumerate(requests):
            if request.history is not None and not len(request.history):
                scores[row] = self._popularity
        return scores

    def _recommend_block(self, requests: Sequence[Request], k: int, exclude: str) -> pd.DataFrame:
        scores = self._scores(requests)
        for row, request in enumerate(requests):
            scores[row, self._items_of(request, EXCLUDED[exclude])] = -np.inf
        top = _top_k(scores, min(k, len(self.item_ids)))
        values = np.take_along_axis(scores, top, 1)
        rows, ranks = (values > -np.inf).nonzero()
        users = np.array([request.user for request in requests], object)
        columns = users[rows], ranks + 1, self.item_ids[top[rows, ranks]]
        named = dict(zip(("user", "rank", "item"), columns, strict=True))
        return pd.DataFrame(named | {"score": values[rows, ranks].astype(np.float32)})

    def blocks(self, requests: Sequence[Request], k: int, exclude: str) -> Iterator[pd.DataFrame]:
        """Yield `user`, `rank`, `item` and `score` rows, for a block of users at a time."""
        size = max(_BLOCK_CELLS // len(self.item_ids) // _BLOCK_MULTIPLE, 1) * _BLOCK_MULTIPLE
        for first in range(0, max(len(requests), 1), size):
            yield self._recommend_block(requests[first : first + size], k, exclude)
