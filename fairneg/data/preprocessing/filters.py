"""Filter interactions, and keep a record of what went and why."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.errors import InputError

log = logging.getLogger(__name__)


class PairFilter:
    """The distinct pairs that are left.

    Attributes:
        codes: By `user` and `item`, each pair's code. Under `mark`, its split or its first time.
    """

    def __init__(self, rows: RawInteractions, min_rating: float | None) -> None:
        self.ids = {"user": rows.users.values, "item": rows.items.values}
        self.dropped: list[dict[str, Any]] = []
        keys = rows.users.codes.astype(np.int64) << 32 | rows.items.codes
        marks: NDArray[Any] | None = rows.times if rows.splits is None else rows.splits
        if rows.splits is not None:
            _require_one_split(rows, keys, rows.splits)
        if min_rating is not None and rows.ratings is not None:
            liked = rows.ratings >= min_rating
            if not liked.any():
                raise InputError(f"No rating in {rows.source} reaches {min_rating:g}. Lower it.")
            self._note_rows("rows without a rating", int(np.isnan(rows.ratings).sum()))
            self._note_rows(
                f"rows rated below {min_rating:g}", int((rows.ratings < min_rating).sum())
            )
            keys, marks = keys[liked], None if marks is None else marks[liked]
        if marks is None:
            keys.sort()
        else:
            order = np.lexsort((marks, keys))
            keys, marks = keys[order], marks[order]
        first = np.diff(keys, prepend=-1) != 0
        self._note_rows("repeated rows", len(keys) - int(first.sum()))
        keys = keys[first]
        self.codes = {"user": (keys >> 32).astype(np.int32), "item": keys.astype(np.int32)}
        self.codes |= {} if marks is None else {"mark": marks[first]}

    def _note_rows(self, reason: str, count: int) -> None:
        if count:
            self.dropped.append({"reason": reason, "interactions": count})
            log.info("Dropped %s: %s.", reason, f"{count:,}")

    def counts(
        self, role: str, among: NDArray[np.bool_] | slice = slice(None)
    ) -> NDArray[np.int64]:
        """The number of pairs of each user or item."""
        return np.bincount(self.codes[role][among], minlength=len(self.ids[role]))

    def _note(self, role: str, gone: NDArray[np.int64], why: str, lost: int) -> None:
        reason = f"{role}s {why}"
        self.dropped.append({"reason": reason, f"{role}s": len(gone), "interactions": lost})
        log.info(
            "Dropped %s: %s (such as %r), with %s interactions.",
            *(reason, f"{len(gone):,}", self.ids[role][gone[0]], f"{lost:,}"),
        )

    def _remove(self, role: str, unwanted: NDArray[np.bool_]) -> int:
        keep = ~unwanted[self.codes[role]]
        self.codes = {name: codes[keep] for name, codes in self.codes.items()}
        return len(keep) - len(self.codes[role])

    def drop(self, role: str, unwanted: NDArray[np.bool_], why: str) -> None:
        """Remove some users or items."""
        gone = np.flatnonzero(unwanted & (self.counts(role) > 0))
        if len(gone):
            self._note(role, gone, why, self._remove(role, unwanted))

    def keep_core(self, k: int) -> None:
        """Remove users and items with fewer than k pairs, until there are none."""
        before = {role: self.counts(role) > 0 for role in self.ids}
        lost, size = dict.fromkeys(self.ids, 0), -1
        while size != len(self.codes["user"]):
            size = len(self.codes["user"])
            for role in self.ids:
                lost[role] += self._remove(role, self.counts(role) < k)
        for role in self.ids:
            if len(gone := np.flatnonzero(before[role] & (self.counts(role) == 0))):
                self._note(role, gone, f"outside the {k}-core", lost[role])


def _require_one_split(
    rows: RawInteractions, keys: NDArray[np.int64], splits: NDArray[np.int8]
) -> None:
    order = np.lexsort((splits, keys))
    twice = np.flatnonzero((np.diff(keys[order]) == 0) & (np.diff(splits[order]) != 0))
    if len(twice):
        at = twice[order[twice + 1].argmin()]
        earlier, row = int(order[at]), int(order[at + 1])
        others = f" So are {len(twice) - 1:,} more." * (len(twice) > 1)
        raise InputError(
            f"{rows.place(row)}: user {rows.users[row]!r} with item {rows.items[row]!r} is also at "
            f"{rows.place(earlier)}.{others} Keep each interaction in one split."
        )
