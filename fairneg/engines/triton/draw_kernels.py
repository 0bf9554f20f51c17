"""The kernel that samples negatives exactly, one in each lane.

A proposal is an unseen item, found by a binary search in the user's training items. A softmax
accepts it with probability exp((sigmoid(score) - bound) / tau) <= 1. Only a draw that is still
rejected after as many tries as its range has items scores that range, by the Gumbel-max trick.

Random numbers are a hash of the seed, the draw and a counter, so no lane depends on another.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from fairneg.engines.triton.rows import first_above, load_rows, own_positions, sigmoid

# The counter's bits, from the top: the candidate, the purpose of the number, and the try.
_GROUP, _PROPOSAL, _ACCEPTANCE, _GUMBEL = (constexpr(n << 32) for n in range(1, 5))
_CANDIDATE = constexpr(8 << 32)


@triton.jit
def _hash(state: tensor, counter: tensor) -> tensor:
    """Return output number `counter` of SplitMix64 (Steele et al. 2014)."""
    z = state + (counter + 1).to(tl.uint64) * tl.full((), 0x9E3779B97F4A7C15, tl.uint64)
    z = (z ^ (z >> 30)) * tl.full((), 0xBF58476D1CE4E5B9, tl.uint64)
    z = (z ^ (z >> 27)) * tl.full((), 0x94D049BB133111EB, tl.uint64)
    return z ^ (z >> 31)


@triton.jit
def _uniform(streams: tensor, counter: tensor) -> tensor:
    """Return float64 numbers strictly between 0 and 1."""
    return ((_hash(streams, counter) >> 12).to(tl.float64) + 0.5) * 2.0**-52


@triton.jit
def _weight_before(cumulative: tensor, index: tensor, mask: tensor) -> tensor:
    """Read cumulative weights, which are whole numbers. None stands for weights of 1."""
    return index if cumulative is None else tl.load(cumulative + index, mask, other=0)


@triton.jit
def _group_weight(
    group_p: tensor, edges: tensor, seen_edges: tensor, group: tensor, mask: tensor
) -> tensor:
    """Return a group's probability, or 0 for the users who have seen all of it."""
    size = tl.load(edges + group + 1) - tl.load(edges + group)
    seen = tl.load(seen_edges + group + 1, mask, other=0)
    seen -= tl.load(seen_edges + group, mask, other=0)
    return tl.load(group_p + group) * (seen < size).to(tl.float64)


@triton.jit
def _choose_group(
    group_p: tensor,
    edges: tensor,
    seen_edges: tensor,
    n_groups: tensor,
    fractions: tensor,
    mask: tensor,
) -> tensor:
    """Return the group at which the cumulative probability passes `fractions` of the total."""
    total = tl.zeros_like(fractions)
    for group in range(n_groups):
        total += _group_weight(group_p, edges, seen_edges, group, mask)
    remaining, chosen = fractions * total, tl.zeros(fractions.shape, tl.int32)
    for group in range(n_groups):
        weight = _group_weight(group_p, edges, seen_edges, group, mask)
        chosen = tl.where((remaining >= 0) & (weight > 0), group, chosen)
        remaining -= weight
    return chosen


@triton.jit
def _propose(
    items: tensor,
    item_weights: tensor,
    seen_weights: tensor,
    span: tensor,
    search_steps: tensor,
    fractions: tensor,
    mask: tensor,
) -> tensor:
    """Return the unseen item at which the cumulative unseen weight passes `fractions` of it all.

    `span` has the range of items, and the range of the user's training pairs within it.
    """
    low, high, first, last = span
    start, seen_start = (
        _weight_before(item_weights, low, mask),
        _weight_before(seen_weights, first, mask),
    )
    mass = _weight_before(item_weights, high, mask) - start
    mass -= _weight_before(seen_weights, last, mask) - seen_start
    target = start + tl.minimum((fractions * mass.to(tl.float64)).to(tl.int64), mass - 1)
    for _ in range(search_steps):  # Find the first seen item beyond the target.
        is_open, middle = mask & (first < last), (first + last) // 2
        item = tl.load(items + middle, is_open, other=0).to(tl.int64)
        skipped = _weight_before(seen_weights, middle, is_open) - seen_start
        is_beyond = _weight_before(item_weights, item, is_open) - skipped > target
        last = tl.where(is_open & is_beyond, middle, last)
        first = tl.where(is_open & ~is_beyond, middle + 1, first)
    target += _weight_before(seen_weights, first, mask) - seen_start
    if item_weights is not None:
        target = first_above(item_weights, low, tl.where(mask, high, low), target, search_steps) - 1
    return target


@triton.jit
def _scan(
    final: tensor,
    users: tensor,
    items: tensor,
    item_weights: tensor,
    span: tensor,
    streams: tensor,
    counter: tensor,
    drawn: tensor,
    mask: tensor,
    n_users: tensor,
    dim: tensor,
    inverse_tau: tensor,
    COLUMNS: constexpr,
) -> tensor:
    """Replace `drawn` within `mask` by a draw from the softmax over the whole range."""
    low, high, pair, last = span
    best = tl.full(drawn.shape, float("-inf"), tl.float64)
    for offset in range(tl.max(tl.where(mask, high - low, 0)).to(tl.int32)):
        item = low + offset
        is_seen = tl.load(items + pair, mask & (pair < last), other=-1) == item
        pair += is_seen.to(tl.int64)
        is_open = mask & (item < high) & ~is_seen
        scores = tl.sum(users * load_rows(final, n_users + item, is_open, dim, COLUMNS), 1)
        weight = _weight_before(item_weights, item + 1, is_open)
        weight = tl.maximum(weight - _weight_before(item_weights, item, is_open), 1)
        delay = -tl.log(_uniform(streams, counter + offset)) / weight.to(tl.float64)
        key = (sigmoid(scores) * inverse_tau).to(tl.float64) - tl.log(delay)
        drawn = tl.where(is_open & (key > best), item, drawn)
        best = tl.where(is_open & (key > best), key, best)
    return drawn


@triton.jit(
    do_not_specialize=["seed", "n_draws", "n_users", "n_groups", "stride", "steps", "candidates"]
)
def draw_triples(
    triples: tensor,
    places: tensor,
    pairs: tensor,
    pair_users: tensor,
    items: tensor,
    edges: tensor,
    all_seen_edges: tensor,
    group_p: tensor,
    item_weights: tensor,
    seen_weights: tensor,
    final: tensor,
    max_item_norm: tensor,
    seed: tl.int64,
    n_draws: tensor,
    n_users: tensor,
    n_groups: tensor,
    stride: tensor,
    steps: tensor,
    candidates: tensor,
    dim: tensor,
    inverse_tau: tensor,
    share_from: tensor,
    share_to: tensor,
    ROWS: constexpr,
    COLUMNS: constexpr,
) -> None:
    """Write the triples of the draws whose coin falls on one component of the mixture.

    Args:
        triples: The (draws, 3) result.
        places: By draw, its row in `triples`.
        pairs: By draw, its training pair.
        pair_users: By training pair, its user.
        items: By training pair, its item.
        edges: The first item of each group, then the number of items.
        all_seen_edges: By user, the first training pair in each group, then the end of them.
        group_p: Each group's probability.
        item_weights: The cumulative weights of the items, or None.
        seen_weights: The cumulative weights of the training pairs' items, or None.
        final: The final embeddings, or None if the distribution needs no scores.
        max_item_norm: The largest norm of an item's final embedding.
        seed: The epoch's seed.
        n_draws: The number of draws.
        n_users: The number of users.
        n_groups: The number of groups.
        stride: 1 to choose a group first, or `n_groups` to draw from all items.
        steps: The bit length of the number of items.
        candidates: The number of draws per negative, of which the highest-scoring is kept.
        dim: The embedding size.
        inverse_tau: 1 / tau, or 0 without a softmax.
        share_from: Where the component's interval of the coin begins.
        share_to: Where it ends.
        ROWS: The draws per program.
        COLUMNS: `dim`, rounded up to a power of two.
    """
    draws, counter = own_positions(ROWS), tl.zeros((), tl.int64)
    streams = _hash(seed.to(tl.uint64), draws)
    coins = _uniform(streams, counter).to(tl.float32)
    mask = (draws < n_draws) & (coins >= share_from) & (coins < share_to)
    pair = tl.load(pairs + draws, mask, other=0)
    user = tl.load(pair_users + pair, mask, other=0).to(tl.int64)
    seen_edges = all_seen_edges + user * (n_groups + 1)
    best, best_scores = tl.zeros((ROWS,), tl.int64), tl.full((ROWS,), float("-inf"), tl.float32)
    if final is not None:
        users = load_rows(final, user, mask, dim, COLUMNS)
        bound = sigmoid(1.0001 * tl.load(max_item_norm) * tl.sqrt(tl.sum(users * users, 1)))
    for candidate in range(candidates):
        group = tl.zeros((ROWS,), tl.int32)
        if stride < n_groups:
            fractions = _uniform(streams, counter + _GROUP)
            group = _choose_group(group_p, edges, seen_edges, n_groups, fractions, mask)
        span = (
            tl.load(edges + group),
            tl.load(edges + group + stride),
            tl.load(seen_edges + group),
            tl.load(seen_edges + group + stride),
        )
        drawn, is_pending, tries = best, mask, tl.zeros((), tl.int64)
        while tl.max((is_pending & (tries < span[1] - span[0])).to(tl.int32)) > 0:
            is_trying = is_pending & (tries < span[1] - span[0])
            fractions = _uniform(streams, counter + _PROPOSAL + tries)
            item = _propose(items, item_weights, seen_weights, span, steps, fractions, is_trying)
            drawn, is_accepted = tl.where(is_trying, item, drawn), is_trying
            if final is not None:
                vectors = load_rows(final, n_users + drawn, is_trying, dim, COLUMNS)
                chance = tl.exp((sigmoid(tl.sum(users * vectors, 1)) - bound) * inverse_tau)
                is_accepted &= _uniform(streams, counter + _ACCEPTANCE + tries) < chance
            is_pending, tries = is_pending & ~is_accepted, tries + 1
        if final is not None:
            drawn = _scan(
                *(final, users, items, item_weights, span, streams, counter + _GUMBEL),
                *(drawn, is_pending, n_users, dim, inverse_tau, COLUMNS),
            )
            if candidates > 1:
                scores = tl.sum(users * load_rows(final, n_users + drawn, mask, dim, COLUMNS), 1)
                is_better = (scores > best_scores) | (candidate == 0)
                drawn = tl.where(is_better, drawn, best)
                best_scores = tl.where(is_better, scores, best_scores)
        best, counter = drawn, counter + _CANDIDATE
    out = triples + 3 * tl.load(places + draws, mask, other=0)
    tl.store(out, user, mask)
    tl.store(out + 1, tl.load(items + pair, mask, other=0), mask)
    tl.store(out + 2, best, mask)
