"""Put each user's rows in order, and give them scores that keep that order wherever they go."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fairneg.data.lists.files import ListedRows
from fairneg.data.lists.outside_lists import OutsideLists

_CHUNK = 2**17
# `implicit` gives the least float32 to an item that it has filtered out, and others give -inf.
_FILTERED = -3.4e38
_MAX_SCORE = 1e14
_LARGEST_DENORMAL = 2**23 - 1


def _strictly_falling(scores: NDArray[np.floating], users: NDArray[np.integer]) -> NDArray:
    """Return float32 scores, each lowered by the least that puts it below the user's last one.

    Rankers give a tie to the lower item index, which would favour the first group.
    """
    bits = scores.astype(np.float32).view(np.int32).astype(np.int64)
    # Consecutive floats become consecutive integers. Denormals are skipped, as runs flush them.
    steps = np.sign(bits) * np.maximum((bits & 0x7FFFFFFF) - _LARGEST_DENORMAL, 0)
    shifts = np.arange(len(steps)) - (users.astype(np.int64) << 33)
    steps = np.minimum.accumulate(steps + shifts) - shifts
    bits = np.where(steps != 0, np.abs(steps) + _LARGEST_DENORMAL, 0) | (steps < 0) << 31
    return bits.astype(np.uint32).view(np.float32)


def _whole_users(users: NDArray[np.int32]) -> Iterator[NDArray[np.int64]]:
    """Yield the rows, user by user, in parts that are quick to sort and split no user."""
    order, ends = np.argsort(users, kind="stable"), np.bincount(users).cumsum()
    cuts = ends[np.searchsorted(ends, np.arange(_CHUNK, len(users), _CHUNK))]
    yield from np.split(order, np.unique(cuts))


def _best_first(rows: ListedRows, part: NDArray[np.int64], counts: Counter[str]) -> NDArray:
    """Order some users' rows, without those that are filtered out or repeat an item."""
    if rows.scores is not None:
        part = part[rows.scores[part] > _FILTERED]
    keys = [] if rows.ranks is None else [rows.ranks[part]]
    if rows.scores is not None:  # trec_eval goes by the scores, whatever the ranks say.
        keys.insert(0 if rows.is_trec else 1, -rows.scores[part])
    users = rows.users.codes[part].astype(np.int64)
    is_next = np.diff(users) == 0
    order = np.arange(len(part))
    if keys and not (np.diff(keys[0])[is_next] > 0).all():
        order = np.lexsort([*keys[::-1], users])
    firsts = np.unique(users << 32 | rows.items.codes[part[order]], return_index=True)[1]
    kept = order[np.sort(firsts)]
    counts["repeated_items"] += len(order) - len(kept)
    if keys:
        is_tied = [np.diff(key[kept]) == 0 for key in (users, *keys)]
        counts["ties"] += int(np.all(is_tied, axis=0).sum())
    return part[kept]


def in_order(rows: ListedRows) -> OutsideLists:
    """Order each list by rank, then by score, then by row. Of a repeated item, keep the best."""
    counts = Counter(rows=len(rows.users), repeated_items=0, ties=0)
    parts = [_best_first(rows, part, counts) for part in _whole_users(rows.users.codes)]
    order = np.concatenate(parts)
    users = rows.users.codes[order]
    starts = np.searchsorted(users, np.arange(len(rows.users.values) + 1))
    counts["filtered_items"] = counts["rows"] - counts["repeated_items"] - len(order)
    has_scores = False
    if rows.scores is not None:
        scores = rows.scores[order]
        rises = (scores[1:] > scores[:-1]) & (users[1:] == users[:-1])
        has_scores = bool(not rises.any() and np.abs(scores).max(initial=0) < _MAX_SCORE)
    if not has_scores:
        scores = 1 / (np.arange(1, len(users) + 1) - starts[users])
    cuts = np.cumsum(list(map(len, parts)))[:-1]
    falling = map(_strictly_falling, np.split(scores, cuts), np.split(users, cuts))
    by_rank = rows.ranks is not None and not rows.is_trec
    return OutsideLists(
        user_ids=rows.users.values,
        item_ids=rows.items.values,
        starts=starts.astype(np.int64),
        items=rows.items.codes[order],
        scores=np.concatenate(list(falling)),
        order="rank" if by_rank else "rows" if rows.scores is None else "score",
        has_scores=has_scores,
        counts=dict(counts),
    )
