"""Count the hits and the exposure of top-k lists, in all and by user group."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Interactions
from fairneg.engines.fused.jit import kernel
from fairneg.engines.fused.simd import Doubles, Ints
from fairneg.engines.fused.top_k import NO_ITEM
from fairneg.metrics import RankingCounts, TopLists, discounts

Flags = NDArray[np.uint8]


@kernel
def _add_to_counts(
    lists: Ints,
    is_hit: Flags,
    starts: Ints,
    held_out: Ints,
    ks: Ints,
    gains: Doubles,
    ideal: Doubles,
    relevant: Flags,
    recall: Doubles,
    ndcg: Doubles,
    hits: Ints,
    exposure: Ints,
    discounted_exposure: Doubles,
) -> None:
    """Add the lists to the arrays of a `RankingCounts`, and mark their hits.

    `ks` must be ascending. Row n of the per-item arrays counts only the ranks after `ks[n - 1]`.
    """
    for row in range(len(lists)):
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for pair in range(first, last):
            relevant[np.uint64(held_out[pair])] = 1
        found, gain, listed = 0, 0.0, 0
        for n in range(len(ks)):
            for rank in range(np.uint64(listed), np.uint64(ks[n])):
                if lists[row, rank] == NO_ITEM:
                    break
                item = np.uint64(lists[row, rank])
                hit = is_hit[row, rank] = relevant[item]
                discounted_exposure[n, item] += gains[rank]
                found, gain = found + hit, gain + hit * gains[rank]
                hits[n, item] += hit
                exposure[n, item] += 1
            listed = ks[n]
            recall[n] += found / (last - first)
            ndcg[n] += gain / ideal[min(ks[n], np.int64(last - first)) - 1]
        for pair in range(first, last):
            relevant[np.uint64(held_out[pair])] = 0


@kernel
def mark_hits(lists: Ints, starts: Ints, held_out: Ints, relevant: Flags, is_hit: Flags) -> None:
    """Mark the listed items that each row has held out. `relevant` is a zero for each item."""
    for row in range(len(lists)):
        for pair in range(starts[row], starts[row + 1]):
            relevant[held_out[pair]] = 1
        for place in range(lists.shape[1]):
            is_hit[row, place] = relevant[lists[row, place]]
        for pair in range(starts[row], starts[row + 1]):
            relevant[held_out[pair]] = 0


def count_lists(
    lists: TopLists, held_out: Interactions, n_items: int, ks: Sequence[int]
) -> RankingCounts:
    """Count hits and exposure in `lists.items` for each k, and fill `lists.is_hit`."""
    ascending, gains = np.array(sorted(ks), np.int64), discounts(max(ks))
    sums, relevant = RankingCounts.empty(len(ks), n_items), np.zeros(n_items, np.uint8)
    _add_to_counts(
        *(*lists, held_out.starts, held_out.items),
        *(ascending, gains, gains.cumsum(), relevant),
        *vars(sums).values(),
    )
    return sums.accumulated(ks)


@kernel
def add_by_user_group(
    lists: Ints,
    hit_places: Ints,
    user_groups: Ints,
    item_groups: Ints,
    n_held_out: Ints,
    ks: Ints,
    gains: Doubles,
    ideal: Doubles,
    ndcg: Doubles,
    hits: Doubles,
) -> None:
    """Add each hit to `ndcg` (ks, user groups) and to `hits` (ks, user groups, item groups).

    `hit_places` are flat indices into `lists`. Users without a group, which is -1, are left out.
    """
    longest = np.uint32(lists.shape[1])
    for place in hit_places:
        row = np.uint64(place) // longest
        rank, group = np.int64(np.uint64(place) - row * longest), user_groups[row]
        if group < 0:
            continue
        column = np.uint64(item_groups[np.uint64(lists[row, np.uint64(rank)])])
        for n in range(len(ks)):
            counts = rank < ks[n]
            best = ideal[np.uint64(min(ks[n], n_held_out[row]) - 1)]
            ndcg[n, np.uint64(group)] += counts * gains[np.uint64(rank)] / best
            hits[n, np.uint64(group), column] += counts
