"""Compute top-k recommendations from a saved model folder.

Its source is copied into the MLflow model, with that of the fairneg modules that it imports.
"""

import json
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from safetensors.numpy import load_file

from fairneg.data.preprocessing.spelling import index_by_spelling, plain_form
from fairneg.scorers.base import StoredScorer
from fairneg.scorers.reweighting import GROUP_WEIGHTS, mean_scores, reweighted, user_scales
from fairneg.serving.item_filter import ItemFilter, SlotCounts

WEIGHTS, KNOWN, IDS = "weights.safetensors", "known.safetensors", "ids.json"
EXCLUDED = {
    "all": ("train", "valid", "test"),
    "train": ("train",),
    "train+valid": ("train", "valid"),
    "none": (),
}
# The data options that bear on a history. A model stores those of its training data.
HISTORY_OPTIONS = ("user_col", "item_col", "rating_col", "columns", "encoding", "min_rating")
_BLOCK_CELLS, _BLOCK_USERS = 2**22, 2**12


def block_users(n_items: int) -> int:
    """Return the number of users whose scores are held at once."""
    return min(max(_BLOCK_CELLS // n_items, 8), _BLOCK_USERS)


def top_k(scores: NDArray[np.floating], k: int) -> NDArray[np.int64]:
    """Return each row's top k columns, best first. As in evaluation, the lower index wins a tie."""
    kth_score = np.partition(scores, -k, axis=1)[:, [-k]]
    chosen = scores >= kth_score
    if len(crowded := np.flatnonzero(np.count_nonzero(chosen, 1) > k)):
        tied = scores[crowded] == kth_score[crowded]
        above = chosen[crowded] & ~tied
        room = k - above.sum(1, keepdims=True)
        chosen[crowded] = above | (tied & (tied.cumsum(1, np.int32) <= room))
    columns = np.flatnonzero(chosen).reshape(-1, k) % scores.shape[1]
    order = np.argsort(-np.take_along_axis(scores, columns, 1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1)


def _lists(scores: NDArray[np.floating], k: int) -> NDArray[np.int64]:
    """Return each row's top k items, with -1 for those that cannot be listed."""
    top = top_k(scores, min(k, scores.shape[1]))
    return np.where(np.take_along_axis(scores, top, 1) > -np.inf, top, -1)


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
        group: The user's group. By default it is the stored one, and a new user has none.
        item_filter: A filter for this list alone.
    """

    user: str
    history: NDArray[np.int64] | None = None
    unknown: tuple[str, ...] = ()
    filtered: tuple[int, ...] = ()
    group: str | None = None
    item_filter: ItemFilter | None = None


class Recommender:
    """Holds a model's weights, the original IDs, and each user's known items."""

    def __init__(self, folder: Path) -> None:
        self.weights, ids = load_file(folder / WEIGHTS), json.loads((folder / IDS).read_bytes())
        self.user_ids, self.item_ids = (np.array(ids[key], object) for key in ("users", "items"))
        self.known, self.user_groups = load_file(folder / KNOWN), ids.get("user_groups", [])
        self.item_groups = ids["groups"]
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
        """Each item's share of the users, with its odds scaled by each row of any group weights."""
        counts = np.bincount(self.known["train.items"], minlength=len(self.item_ids))
        weights = self.weights.get("item_multipliers", 1) * np.exp(
            self.weights.get("item_offsets", 0)
        )
        return np.atleast_2d(counts / len(self.user_ids) * weights)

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

    def _find(self, items: Iterable[str]) -> tuple[NDArray[np.int64], tuple[str, ...]]:
        """Return the indices of the items that the model knows, and the IDs of the others."""
        found = {item: _position(self._item_index, item) for item in items if item}
        known = np.array([at for at in found.values() if at is not None], np.int64)
        return known, tuple(item for item, at in found.items() if at is None)

    def item_filter(
        self, allow: Iterable[str] | None = None, deny: Iterable[str] | None = None
    ) -> ItemFilter | None:
        """Return the filter for these IDs, or None without either list."""
        if allow is None and deny is None:
            return None
        allowed, unknown_allowed = (None, ()) if allow is None else self._find(allow)
        denied, unknown_denied = self._find(deny or ())
        return ItemFilter(allowed, denied, unknown_allowed, unknown_denied)

    def _filter_problem(self, item_filter: ItemFilter | None, whose: str) -> str | None:
        if item_filter is None or not item_filter.blocked(len(self.item_ids)).all():
            return None
        fix = "Allow more items, or deny fewer."
        if unknown := item_filter.unknown_allowed:
            fix = f"Allow items that the model knows, such as {self.item_ids[0]!r}, and not only "
            fix += f"others, such as {unknown[0]!r}."
        return f"{whose} leaves no item to recommend. {fix}"

    def _row_of(self, user: str) -> int:
        row = _position(self._user_index, user)
        assert row is not None  # See `problem`.
        return row

    def problem(
        self,
        requests: Sequence[Request],
        k: int,
        exclude: str,
        item_filter: ItemFilter | None = None,
    ) -> str | None:
        """Return an error message if the requests are invalid, otherwise None."""
        own = (request.user for request in requests if request.history is None)
        if unknown := [user for user in own if _position(self._user_index, user) is None]:
            more = f" and {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
            return (
                f"The model does not know the user {unknown[0]!r}{more}. It knows only the "
                f"users in its training data, such as {self.user_ids[0]!r}. Give a history for "
                "any other."
            )
        for group in {request.group for request in requests} - {None, *self.user_groups}:
            if not self.user_groups:
                return "This model's lists do not depend on a user's group. Leave the group out."
            return (
                f"The user group cannot be {group!r}. Choose from: {', '.join(self.user_groups)}."
            )
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < 1:
            return f"k cannot be {k!r}. Give a whole number of 1 or more."
        if exclude not in EXCLUDED:
            return f"exclude cannot be {exclude!r}. Choose from: {', '.join(EXCLUDED)}."
        filters = [(r.item_filter, f"The filter of {r.user!r}") for r in requests if r.item_filter]
        for each, whose in [(item_filter, "The filter"), *filters]:
            if problem := self._filter_problem(each, whose):
                return problem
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

    def group_of(self, request: Request) -> int:
        """Return the index of the user group whose weights apply, or -1 for those of all users."""
        if request.group is not None:
            return int(self.user_groups.index(request.group))
        row = _position(self._user_index, request.user) if self.user_groups else None
        return -1 if row is None else int(self.weights["user_groups"][row])

    def _scale(self, user: int | None, scores: NDArray, history: NDArray) -> float:
        """Return the unit of a user's offsets for a floor."""
        if user is not None:
            return float(self.weights["user_scales"][user])
        best = np.sort(np.delete(scores, history))[-int(self.weights["floor"][1]) :]
        means, lengths = mean_scores(scores[None]), np.array([len(history)])
        return user_scales(best[:1], best[-1:], means, lengths)[0] if len(best) else 1.0

    def _scores(self, requests: Sequence[Request]) -> NDArray[np.floating]:
        users = [self._row_of(each.user) if each.history is None else None for each in requests]
        histories = [self._items_of(request, ["train"]) for request in requests]
        scores, scales = self.scorer.scores(users, histories), None
        if "floor" in self.weights:
            scales = np.array(list(map(self._scale, users, scores, histories)))
        # A new user's ties are broken by their history.
        keys = [
            zlib.crc32(h.tobytes()) if u is None else u
            for u, h in zip(users, histories, strict=True)
        ]
        groups = np.array(list(map(self.group_of, requests)), np.int64)
        scores = reweighted(scores, self.weights, np.array(keys, np.int64), groups, scales)
        for row, request in enumerate(requests):
            if request.history is not None and not len(request.history):
                scores[row] = self._popularity[groups[row]]
        return scores

    def _cut_at_depth(self, scores: NDArray, requests: Sequence[Request], depth: int) -> None:
        """Drop the known items that rank below all stored others: an unstored one may be better."""
        others = scores.copy()
        for row, request in enumerate(requests):
            others[row, self._items_of(request, EXCLUDED["all"])] = -np.inf
        last = top_k(others, depth)[:, -1:]
        lowest, is_later = np.take_along_axis(others, last, 1), np.arange(scores.shape[1]) > last
        scores[(scores < lowest) | ((scores == lowest) & is_later)] = -np.inf

    def _ranked(
        self,
        requests: Sequence[Request],
        k: int,
        exclude: str,
        blocked: NDArray[np.bool_] | None,
        slots: SlotCounts | None,
    ) -> tuple[NDArray[np.int64], NDArray[np.floating]]:
        """Return the (requests, k) lists and the (requests, items) scores."""
        scores = self._scores(requests)
        own = {row: each.item_filter for row, each in enumerate(requests) if each.item_filter}
        is_filtered = blocked is not None or bool(own)
        if is_filtered and self.scorer.depth:
            self._cut_at_depth(scores, requests, self.scorer.depth)
        for row, request in enumerate(requests):
            scores[row, self._items_of(request, EXCLUDED[exclude])] = -np.inf
            if request.filtered and EXCLUDED[exclude]:
                scores[row, request.filtered] = -np.inf
        unfiltered = _lists(scores, k) if slots and is_filtered else None
        if blocked is not None:
            # Far faster than assigning through the mask.
            np.minimum(scores, np.where(blocked, -np.inf, np.inf).astype(scores.dtype), out=scores)
        for row, item_filter in own.items():
            scores[row, item_filter.blocked(scores.shape[1])] = -np.inf
        lists = _lists(scores, k)
        if slots:
            slots.add(lists, lists if unfiltered is None else unfiltered, k)
        return lists, scores

    def blocks(
        self,
        requests: Sequence[Request],
        k: int,
        exclude: str,
        counts: Mapping[str, list[int]] | None = None,
        item_filter: ItemFilter | None = None,
        slots: SlotCounts | None = None,
    ) -> Iterator[pd.DataFrame]:
        """Yield `user`, `rank`, `item` and `score` rows, for a block of users at a time.

        Each of `counts` has a value per request, and becomes a further column. `item_filter` holds
        for all requests, besides their own. Each block's lists are added to `slots`.
        """
        size = block_users(len(self.item_ids))
        blocked = None if item_filter is None else item_filter.blocked(len(self.item_ids))
        for first in range(0, max(len(requests), 1), size):
            block = slice(first, first + size)
            lists, scores = self._ranked(requests[block], k, exclude, blocked, slots)
            rows, ranks = (lists >= 0).nonzero()
            users = np.array([request.user for request in requests[block]], object)
            items = lists[rows, ranks]
            columns = {"user": users[rows], "rank": ranks + 1, "item": self.item_ids[items]}
            columns["score"] = scores[rows, items].astype(np.float32)
            for name, values in (counts or {}).items():
                columns[name] = np.array(values[block], int)[rows]
            yield pd.DataFrame(columns)
