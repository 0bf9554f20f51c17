"""Another system's lists under its own ids, and the same under a data set's indices."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from safetensors.numpy import load, save

from fairneg.data.dataset import Dataset
from fairneg.data.preprocessing.groups import join_key
from fairneg.errors import InputError

_ARRAYS = ("starts", "items", "scores")
_OTHERS = ("user_ids", "item_ids", "order", "has_scores", "counts")


class MatchedLists(NamedTuple):
    """The lists of a data set's users, as in `OutsideLists`, and what it does not know of them."""

    starts: NDArray[np.int64]
    items: NDArray[np.int32]
    scores: NDArray[np.float32]
    unknown_users: list[str]
    unknown_items: list[str]
    unknown_item_rows: int


def _indices(ids: Sequence[str], known: Sequence[str]) -> NDArray[np.int32]:
    """Return each id's index in `known`, or -1. `7.0` is `7`, unless `ids` has both."""
    wanted, among = (pa.array(each, pa.large_string()) for each in (ids, known))
    found = pc.index_in(wanted, among).fill_null(-1).to_numpy().copy()
    if (found < 0).any():
        free = {join_key(known[at]): at for at in np.setdiff1d(np.arange(len(known)), found)}
        for at in np.flatnonzero(found < 0).tolist():
            found[at] = free.pop(join_key(ids[at]), -1)
    return found


@dataclass(frozen=True, eq=False)
class OutsideLists:
    """Each user's items, best first, in compressed sparse row form.

    Attributes:
        user_ids: The id of each row.
        item_ids: The id of each value of `items`.
        starts: Where each user's entries begin, and then their number.
        items: The item of each entry. No list has one twice.
        scores: The score of each entry. Within a list they fall strictly.
        order: What ordered the lists: `rank`, `score` or `rows`.
        has_scores: Whether `scores` are the system's own. If not, they are 1 over the rank.
        counts: The file's `rows`, and its `ties`, `repeated_items` and `filtered_items`.
    """

    user_ids: Sequence[str]
    item_ids: Sequence[str]
    starts: NDArray[np.int64]
    items: NDArray[np.int32]
    scores: NDArray[np.float32]
    order: str
    has_scores: bool
    counts: dict[str, int]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the ids, lists and scores. The file's name and format do not affect it."""
        digest = hashlib.sha256(json.dumps([self.user_ids, self.item_ids]).encode())
        for name in _ARRAYS:
            digest.update(np.ascontiguousarray(getattr(self, name)).data)
        return digest.hexdigest()[:16]

    def to_bytes(self) -> bytes:
        """Return the lists in the safetensors format."""
        others = json.dumps({name: getattr(self, name) for name in _OTHERS}).encode()
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return save(arrays | {"json": np.frombuffer(others, np.uint8)})

    @classmethod
    def from_bytes(cls, raw: bytes) -> Self:
        """Read what `to_bytes` returned."""
        arrays = load(raw)
        others = json.loads(arrays.pop("json").tobytes())
        return cls(**arrays, **others)  # type: ignore[arg-type]

    def matched(self, data: Dataset, source: str) -> MatchedLists:
        """Return the lists without the users and items that `data` lacks.

        Raises:
            InputError: Nothing is left. The message names the lists as `source`.
        """
        users, items = (
            _indices(self.user_ids, data.user_ids),
            _indices(self.item_ids, data.item_ids),
        )
        for noun, found, ours, theirs in (
            ("user", users, data.user_ids, self.user_ids),
            ("item", items, data.item_ids, self.item_ids),
        ):
            if found.max() < 0:
                raise InputError(
                    f"No {noun} of {source}, such as {theirs[-1][:60]!r}, is in {data.name}, which "
                    f"has ids such as {ours[-1]!r}. Write the data's own ids, and not a library's "
                    "internal numbers."
                )
        rows = np.flatnonzero(users >= 0)
        rows = rows[users[rows].argsort()]
        lengths = np.zeros(data.n_users, np.int64)
        lengths[users[rows]] = own = np.diff(self.starts)[rows]
        entries = (self.starts[rows] - own.cumsum() + own).repeat(own)
        entries += np.arange(len(entries))
        listed = items[self.items[entries]]
        unknown = np.flatnonzero(listed < 0)
        if len(unknown) == len(listed):
            raise InputError(
                f"{source} lists no item of {data.name} for any of its users. Check that the lists "
                "are for these data."
            )
        starts = np.append(0, lengths.cumsum())
        unknown_items = np.unique(self.items[entries[unknown]])
        return MatchedLists(
            starts=starts - np.searchsorted(unknown, starts),
            items=np.delete(listed, unknown),
            scores=np.delete(self.scores[entries], unknown),
            unknown_users=[self.user_ids[at] for at in np.flatnonzero(users < 0).tolist()],
            unknown_items=[self.item_ids[at] for at in unknown_items],
            unknown_item_rows=len(unknown),
        )
