"""The kernel of re-ranking: merge each group's candidates under group weights, and count them."""

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import Doubles, Floats, Ints


@inline
def _weighted(score: float, multiplier: float, offset: float) -> float:
    return (score * multiplier if score > 0 else np.float64(score)) + offset


@kernel
def add_merged_to_counts(
    scores: Floats,
    items: NDArray[np.int32],
    is_hit: NDArray[np.uint8],
    n_held_out: Ints,
    rows: Ints,
    columns: Ints,
    multipliers: Doubles,
    offsets: Doubles,
    ks: Ints,
    gains: Doubles,
    ideal: Doubles,
    cursors: Ints,
    heads: Doubles,
    out_items: NDArray[np.int32],
    out_hits: NDArray[np.uint8],
    recall: Doubles,
    ndcg: Doubles,
    hits: Ints,
    exposure: Ints,
    discounted_exposure: Doubles,
) -> None:
    """Add the merged lists of `rows` to the counts, as `count_lists` does for plain lists.

    Group g's candidates begin at `columns[g]`, best first, and end with a score of minus infinity.
    Of equal weighted scores, the earlier group's comes first. `cursors` and `heads` are scratch
    space for each group's next candidate.
    """
    n_groups = len(multipliers)
    for position, row in enumerate(rows):
        for g in range(n_groups):
            cursors[g] = columns[g]
            heads[g] = _weighted(scores[row, columns[g]], multipliers[g], offsets[g])
        found, gain, rank = 0, 0.0, 0
        for n in range(len(ks)):
            while rank < ks[n]:
                best, top = 0, heads[0]
                for g in range(1, n_groups):
                    best = g if heads[g] > top else best
                    top = max(heads[g], top)
                if top == -np.inf:
                    break
                group = np.uint64(best)
                column = np.uint64(cursors[group])
                item, hit = np.uint64(items[row, column]), is_hit[row, column]
                cursors[group] += 1
                following = scores[row, column + np.uint64(1)]
                heads[group] = _weighted(following, multipliers[group], offsets[group])
                if len(out_items):
                    out_items[position, rank], out_hits[position, rank] = item, hit
                hits[n, item] += hit
                exposure[n, item] += 1
                discounted_exposure[n, item] += gains[rank]
                found, gain, rank = found + hit, gain + hit * gains[rank], rank + 1
            recall[n] += found / n_held_out[row]
            ndcg[n] += gain / ideal[min(ks[n], n_held_out[row]) - 1]
