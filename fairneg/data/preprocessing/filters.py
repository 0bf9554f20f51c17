"""Deduplicate and filter interactions, and record what was dropped and why."""

import logging
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from fairneg.data.events import Events
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.errors import InputError

log = logging.getLogger(__name__)


class Drop(TypedDict):
    """Why a filter dropped something, and how much."""

    reason: str
    interactions: int
    users: NotRequired[int]
    items: NotRequired[int]


class PairFilter:
    """The distinct (user, item) pairs that have passed the filters so far.

    The constructor applies the rating threshold, and drops duplicates and rows without a time.

    Attributes:
        ids: The original ids, indexed by code, under `user` and `item`.
        codes: Parallel arrays with each pair's `user` and `item` code. `split_or_time` holds the
            pair's split label if the splits were given, or its earliest timestamp for a temporal
            split.
        dropped: The reason and counts of each filter that dropped something.
        n_dropped: The number of ids that the filters dropped, under `user` and `item`.
    """

    def __init__(self, rows: RawInteractions, min_rating: float | None) -> None:
        self.ids = {"user": rows.users.values, "item": rows.items.values}
        self.dropped: list[Drop] = []
        self.n_dropped = dict.fromkeys(self.ids, 0)
        keys = rows.users.codes.astype(np.int64) << 32 | rows.items.codes
        split_or_time: NDArray[Any] | None = rows.times if rows.splits is None else rows.splits
        if rows.splits is not None:
            _require_one_split(rows, keys, rows.splits)
        kept = np.ones(len(keys), bool)
        if min_rating is not None and rows.ratings is not None:
            kept = rows.ratings >= min_rating
            if not kept.any():
                raise InputError(f"No rating in {rows.source} reaches {min_rating:g}. Lower it.")
            self._record_dropped_rows("rows without a rating", int(np.isnan(rows.ratings).sum()))
            self._record_dropped_rows(
                f"rows rated below {min_rating:g}", int((rows.ratings < min_rating).sum())
            )
        if rows.times is not None:
            self._record_dropped_rows("rows without a time", int(np.isnan(rows.times[kept]).sum()))
            kept &= ~np.isnan(rows.times)
        if not kept.all():
            keys, split_or_time = keys[kept], None if split_or_time is None else split_or_time[kept]
        if split_or_time is None:
            keys.sort()
        else:
            order = np.lexsort((split_or_time, keys))
            keys, split_or_time = keys[order], split_or_time[order]
        first = np.diff(keys, prepend=-1) != 0
        self._record_dropped_rows("repeated rows", len(keys) - int(first.sum()))
        keys = keys[first]
        self.codes = {"user": (keys >> 32).astype(np.int32), "item": keys.astype(np.int32)}
        if split_or_time is not None:
            self.codes["split_or_time"] = split_or_time[first]

    def _record_dropped_rows(self, reason: str, count: int) -> None:
        if count:
            self.dropped.append({"reason": reason, "interactions": count})
            log.info("Dropped %s: %s.", reason, f"{count:,}")

    def counts(
        self, role: str, among: NDArray[np.bool_] | slice = slice(None)
    ) -> NDArray[np.int64]:
        """Count the pairs of each user or item, optionally only those selected by `among`."""
        return np.bincount(self.codes[role][among], minlength=len(self.ids[role]))

    def _record_dropped_ids(
        self, role: str, removed: NDArray[np.int64], why: str, n_pairs: int
    ) -> None:
        reason = f"{role}s {why}"
        drop = {"reason": reason, f"{role}s": len(removed), "interactions": n_pairs}
        self.dropped.append(cast(Drop, drop))
        self.n_dropped[role] += len(removed)
        log.info(
            "Dropped %s: %s (such as %r), with %s interactions.",
            reason,
            f"{len(removed):,}",
            self.ids[role][removed[0]],
            f"{n_pairs:,}",
        )

    def _remove(self, role: str, unwanted: NDArray[np.bool_]) -> int:
        """Remove the pairs of the masked users or items, and return how many were removed."""
        keep = ~unwanted[self.codes[role]]
        self.codes = {name: codes[keep] for name, codes in self.codes.items()}
        return len(keep) - len(self.codes[role])

    def drop(self, role: str, unwanted: NDArray[np.bool_], why: str) -> None:
        """Remove the users or items in the mask `unwanted`, and record the reason."""
        removed = np.flatnonzero(unwanted & (self.counts(role) > 0))
        if len(removed):
            self._record_dropped_ids(role, removed, why, self._remove(role, unwanted))

    def keep_core(self, k: int) -> None:
        """Keep the k-core: remove users and items with fewer than k pairs until all have k."""
        before = {role: self.counts(role) > 0 for role in self.ids}
        n_pairs, size = dict.fromkeys(self.ids, 0), -1
        while size != len(self.codes["user"]):
            size = len(self.codes["user"])
            for role in self.ids:
                n_pairs[role] += self._remove(role, self.counts(role) < k)
        for role in self.ids:
            if len(removed := np.flatnonzero(before[role] & (self.counts(role) == 0))):
                self._record_dropped_ids(role, removed, f"outside the {k}-core", n_pairs[role])


def frequent(events: Events, min_count: int, k_core: int | None) -> NDArray[np.bool_]:
    """Return a mask of the `merged` rows that the count filters keep, without recording drops."""
    kept, is_first = np.ones(len(events), bool), events.is_first

    def drop_below(count: int) -> bool:
        before = kept.sum()
        for codes in (events.users, events.items):
            kept[np.bincount(codes, kept & is_first)[codes] < count] = False
        return kept.sum() < before

    drop_below(min_count)
    while k_core and drop_below(k_core):
        pass
    return kept


def _require_one_split(
    rows: RawInteractions, keys: NDArray[np.int64], splits: NDArray[np.int8]
) -> None:
    """Reject a (user, item) pair that is in more than one of the given splits."""
    order = np.lexsort((splits, keys))
    duplicates = np.flatnonzero((np.diff(keys[order]) == 0) & (np.diff(splits[order]) != 0))
    if len(duplicates):
        index = duplicates[order[duplicates + 1].argmin()]
        earlier, row = int(order[index]), int(order[index + 1])
        others = f" So are {len(duplicates) - 1:,} more." if len(duplicates) > 1 else ""
        raise InputError(
            f"{rows.location(row)}: user {rows.users[row]!r} with item {rows.items[row]!r} is "
            f"also at {rows.location(earlier)}.{others} Keep each interaction in one split."
        )
