"""Compute top-k recommendations from a saved model folder.

Its source is copied into the MLflow model, with that of the fairneg modules that it imports.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from safetensors.numpy import load_file

from fairneg.data.preprocessing.spelling import index_by_spelling, plain_form
from fairneg.scorers.base import StoredScorer

WEIGHTS, KNOWN, IDS = "weights.safetensors", "known.safetensors", "ids.json"
EXCLUDED = {
    "all": ("train", "valid", "test"),
    "train": ("train",),
    "train+valid": ("train", "valid"),
    "none": (),
}
# The data options that bear on a history. A model stores those of its training data.
HISTORY_OPTIONS = ("user_col", "item_col", "rating_col", "columns", "encoding", "min_rating")
# The saved tensors that belong to re-ranking, and not to the scorer.
GROUP_WEIGHTS = ("item_multipliers", "item_offsets")
_BLOCK_CELLS = 2**22


def reweighted(scores: NDArray, weights: Mapping[str, NDArray]) -> NDArray[np.floating]:
    """Return the scores under any group weights, in float64 so that those create no ties."""
    if "item_multipliers" not in weights:
        return scores
    multipliers, offsets = (weights[name] for name in GROUP_WEIGHTS)
    return np.where(scores > 0, scores * multipliers, scores) + offsets


def block_users(n_items: int) -> int:
    """Return the number of users whose scores are held at once."""
    return max(_BLOCK_CELLS // n_items, 8)


def top_k(scores: NDArray[np.floating], k: int) -> NDArray[np.int64]:
    """Return each row's top k columns, best first. As in evaluation, the lower index wins a tie."""
    kth_score = np.partition(scores, -k, axis=1)[:, [-k]]
    above, tied = scores > kth_score, scores == kth_score
    chosen = above | (tied & (tied.cumsum(1, np.int32) <= k - above.sum(1, keepdims=True)))
    columns = chosen.nonzero()[1].reshape(-1, k)
    order = np.argsort(-np.take_along_axis(scores, columns, 1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


def as_id(value: Any) -> str:
    """Return a user's or an item's ID as text: 12 and 12.0 are `12`, and a missing one is empty."""
    if not pd.api.types.is_scalar(value):
        raise ValueError(f"An id cannot be {value!r:.60}. Give a string or a whole number.")
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        if abs(np.spacing(value)) > 1:
            raise ValueError(f"The id {value} is a rounded number. Give it as a string.")
        return str(int(value))
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def listed_in(text: str) -> list[str] | None:
    """Return the values of a list that JSON, Python or NumPy wrote, or None for any other text."""
    if not re.fullmatch(r"\s*\[[^\[\]{}]*\]\s*", text):
        return None
    try:
        return [as_id(value) for value in json.loads(text)]
    except ValueError:
        quoted_or_bare = r"""'([^']*)'|"([^"]*)"|([^\s,\[\]]+)"""
        return ["".join(parts) for parts in re.findall(quoted_or_bare, text)]


def _position(index: Mapping[str, int], spelling: str) -> int | None:
    """Look up an ID as it is written, and then at the usual width and without a final `.0`."""
    if spelling in index:
        return index[spelling]
    plain = plain_form(spelling)
    return index.get(plain, index.get(re.sub(r"(?<=\d)[.,]0+$", "", plain)))


class Row(NamedTuple):
    """An item of a history. Its rating is NaN if it is blank, and None if the history has none."""

    item: str
    rating: float | None = None


class Request(NamedTuple):
    """One user to recommend to.

    Attributes:
        user: The user's ID.
        history: The indices of the items to recommend from, or None for a user of the model.
        unknown: The IDs in the history that the model does not know.
        filtered: The indices of the items that the user has seen, but rated too low to score by.
    """

    user: str
    history: NDArray[np.int64] | None = None
    unknown: tuple[str, ...] = ()
    filtered: tuple[int, ...] = ()


class Recommender:
    """Holds a model's weights, the original IDs, and each user's known items."""

    def __init__(self, folder: Path) -> None:
        self.weights, ids = load_file(folder / WEIGHTS), json.loads((folder / IDS).read_bytes())
        self.user_ids, self.item_ids = (np.array(ids[key], object) for key in ("users", "items"))
        self.known = load_file(folder / KNOWN)
        self._user_index = index_by_spelling(ids["users"])
        kinds = {frozenset(kind.tensors): kind for kind in StoredScorer.kinds()}
        train = self.known["train.starts"], self.known["train.items"]
        self.scorer = kinds[frozenset(self.weights.keys() - GROUP_WEIGHTS)](self.weights, *train)
        if (len(self.user_ids), len(self.item_ids)) != self.scorer.shape:
            raise ValueError("the number of IDs does not match the size of the weights")

    @cached_property
    def _item_index(self) -> dict[str, int]:
        return index_by_spelling(self.item_ids)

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
        if not self.scorer.problem(1, has_history=True):
            self._scores([self.with_history("", [Row(self.item_ids[0])])])

    def knows(self, item: str) -> bool:
        """Return whether an item is in the model."""
        return _position(self._item_index, item) is not None

    def with_history(
        self, user: str, rows: Sequence[Row], min_rating: float | None = None
    ) -> Request:
        """Return the request for a history. As in training, an item counts if any row passes."""
        found = {item: _position(self._item_index, item) for item, _ in rows}
        passed = {
            found[item]
            for item, rating in rows
            if min_rating is None or rating is None or rating >= min_rating
        }
        known = sorted({at for at in found.values() if at is not None})
        return Request(
            user,
            history=np.array([at for at in known if at in passed], np.int64),
            unknown=tuple(item for item in found if found[item] is None),
            filtered=tuple(at for at in known if at not in passed),
        )

    def _row_of(self, user: str) -> int:
        row = _position(self._user_index, user)
        assert row is not None  # See `problem`.
        return row

    def problem(self, requests: Sequence[Request], k: int, exclude: str) -> str | None:
        """Return an error message if the requests are invalid, otherwise None."""
        own = (request.user for request in requests if request.history is None)
        if unknown := [user for user in own if _position(self._user_index, user) is None]:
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
        return self.scorer.problem(k, any(request.history is not None for request in requests))

    def _items_of(self, request: Request, splits: Sequence[str]) -> NDArray[np.integer]:
        """Return the user's items in these splits. A history stands for all of them."""
        if request.history is not None:
            return request.history if splits else request.history[:0]
        user, parts = self._row_of(request.user), [np.zeros(0, np.int32)]
        for split in splits:
            if (starts := self.known.get(f"{split}.starts")) is not None:
                parts.append(self.known[f"{split}.items"][starts[user] : starts[user + 1]])
        return np.concatenate(parts)

    def _scores(self, requests: Sequence[Request]) -> NDArray[np.floating]:
        users = [self._row_of(each.user) if each.history is None else None for each in requests]
        histories = [self._items_of(request, ["train"]) for request in requests]
        scores = reweighted(self.scorer.scores(users, histories), self.weights)
        for row, request in enumerate(requests):
            if request.history is not None and not len(request.history):
                scores[row] = self._popularity
        return scores

    def _recommend_block(
        self, requests: Sequence[Request], k: int, exclude: str, counts: Mapping[str, list[int]]
    ) -> pd.DataFrame:
        scores = self._scores(requests)
        for row, request in enumerate(requests):
            scores[row, self._items_of(request, EXCLUDED[exclude])] = -np.inf
            if request.filtered and EXCLUDED[exclude]:
                scores[row, request.filtered] = -np.inf
        top = top_k(scores, min(k, len(self.item_ids)))
        values = np.take_along_axis(scores, top, 1)
        rows, ranks = (values > -np.inf).nonzero()
        users = np.array([request.user for request in requests], object)
        columns = users[rows], ranks + 1, self.item_ids[top[rows, ranks]]
        named = dict(zip(("user", "rank", "item"), columns, strict=True))
        named["score"] = values[rows, ranks].astype(np.float32)
        return pd.DataFrame(named | {name: np.array(counts[name], int)[rows] for name in counts})

    def blocks(
        self,
        requests: Sequence[Request],
        k: int,
        exclude: str,
        counts: Mapping[str, list[int]] | None = None,
    ) -> Iterator[pd.DataFrame]:
        """Yield `user`, `rank`, `item` and `score` rows, for a block of users at a time.

        Each of `counts` has a value per request, and becomes a further column.
        """
        size = block_users(len(self.item_ids))
        for first in range(0, max(len(requests), 1), size):
            block = slice(first, first + size)
            theirs = {name: values[block] for name, values in (counts or {}).items()}
            yield self._recommend_block(requests[block], k, exclude, theirs)
