"""Kernels that sample negatives exactly, mostly without scoring the whole catalogue.

A user's draws from a range of items start with rejection sampling: propose an item, reject it if
the user has seen it, and accept it with probability exp((sigmoid(score) - bound) / tau) <= 1. Once
that is expected to cost more than scoring the whole range, the remaining draws use inverse
transform sampling from a table of cumulative weights. Both algorithms give the exact distribution,
and the work per user is bounded.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, exp, sigmoid
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Doubles,
    Floats,
    Ints,
    fma,
    load,
    prefetch,
    reduce_sum,
    splat,
    store,
)

State = NDArray[np.uint64]

CHUNK = 128
_LINEAR_SEARCH_SIZE = 4


class Distribution(NamedTuple):
    """A `Negatives` distribution in the form that the kernels read.

    Attributes:
        edges: (ranges + 1,) item index boundaries; one range per group, or one for all items.
        range_p: (ranges,) the weight of each range.
        cumulative_weights: (items + 1,) cumulative item weights; empty if the weights are uniform.
        log_weights: (items + LANES,) logarithms of the item weights, padded.
        inverse_tau: 1 / tau, or 0 if the distribution has no softmax over scores.
        max_item_norm: The largest norm of an item embedding, which bounds the scores.
        candidates: The number of draws per negative. The highest-scoring one is kept.
    """

    edges: Ints
    range_p: Doubles
    cumulative_weights: Doubles
    log_weights: Floats
    inverse_tau: float
    max_item_norm: float
    candidates: int


class Scratch(NamedTuple):
    """Preallocated working memory, because kernels cannot allocate.

    Attributes:
        state: The random generator's state.
        seen: A mask of the current user's training items; all zero between users.
        logits: Logits or acceptance probabilities of the items under consideration.
        cumulative: The table of cumulative weights for one range.
        proposals: One chunk of proposals in rejection sampling.
        range_mass: Cumulative weights of the ranges that have an unseen item.
        range_next: Each range's next index into `pool`.
        slots: The rows of the triples whose negatives are being drawn.
        ranges: The range of each draw.
        pool: The drawn items, ordered by range.
    """

    state: State
    seen: NDArray[np.uint8]
    logits: Floats
    cumulative: Doubles
    proposals: Ints
    range_mass: Doubles
    range_next: Ints
    slots: Ints
    ranges: Ints
    pool: Ints


@inline
def _random_bits(state: State) -> np.uint64:
    """Return 64 random bits from SplitMix64 (Steele et al. 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@inline
def _uniform(state: State) -> float:
    return np.int64(_random_bits(state) >> np.uint64(11)) * 2.0**-53


@inline
def _random_below(state: State, bound: int) -> int:
    return int(_uniform(state) * bound)


@inline
def _inverse_cdf(cumulative: Doubles, low: int, high: int, fraction: float) -> int:
    """Return the index in [low, high) at which the cumulative weight passes `fraction`."""
    # The factor keeps the rounded target below the total, as the last weight may be zero.
    target = cumulative[low] + fraction * (1 - 1e-15) * (cumulative[high] - cumulative[low])
    count = high - low
    while count > _LINEAR_SEARCH_SIZE:
        half = count >> 1
        low += half * (cumulative[np.uint64(low + half)] <= target)
        count -= half
    # Counting has no branch for the CPU to mispredict.
    found = low
    for step in range(low + 1, low + count):
        found += cumulative[np.uint64(step)] <= target
    return found


@inline
def _draw_by_rejection(
    final: Floats,
    user: int,
    distribution: Distribution,
    scratch: Scratch,
    low: int,
    high: int,
    at: int,
    end: int,
) -> int:
    """Fill `scratch.pool[at:end]` by rejection sampling, and return the first unfilled index."""
    first_item, state = len(final) - len(scratch.seen), scratch.state
    proposals, acceptance, pool = scratch.proposals, scratch.logits, scratch.pool
    bound = 1.0
    if distribution.inverse_tau > 0:
        user_norm = math.sqrt(dot(final, user, user))
        bound = 1 / (1 + math.exp(-1.0001 * distribution.max_item_norm * user_norm))
    tried, kept, budget = 1.0, 1.0 if distribution.inverse_tau == 0 else 0.25, high - low + LANES
    while at < end and budget > 0:
        expected_tries = (end - at) * tried / kept
        if distribution.inverse_tau > 0 and expected_tries > budget:
            break
        tries, count = min(int(expected_tries), CHUNK), 0
        for _ in range(tries):
            if len(distribution.cumulative_weights):
                item = _inverse_cdf(distribution.cumulative_weights, low, high, _uniform(state))
            else:
                item = low + _random_below(state, high - low)
            proposals[count] = item
            count += 1 - scratch.seen[np.uint64(item)]
        budget -= tries
        if distribution.inverse_tau == 0:
            for t in range(count):
                pool[at + t] = proposals[t]
            at += count
            continue
        for t in range(count):
            acceptance[t] = dot(final, user, first_item + proposals[t])
        store(acceptance, count, splat(0.0))
        for t in range(0, count, LANES):
            gap = sigmoid(load(acceptance, t)) - splat(bound)
            store(acceptance, t, exp(gap * splat(distribution.inverse_tau)))
        store(acceptance, count, splat(0.0))
        tried += tries
        for t in range(0, count, LANES):
            kept += reduce_sum(load(acceptance, t))
        for t in range(count):
            pool[at] = proposals[t]
            at += _uniform(state) < acceptance[t]
            if at == end:
                break
    return at


@inline
def _draw_by_table(
    final: Floats,
    user: int,
    distribution: Distribution,
    scratch: Scratch,
    low: int,
    high: int,
    at: int,
    end: int,
) -> None:
    """Fill `scratch.pool[at:end]` by inverse transform sampling over all items of the range."""
    first_item, logits, size = len(final) - len(scratch.seen), scratch.logits, high - low
    for t in range(size):
        logits[t] = dot(final, user, first_item + low + t) if distribution.inverse_tau > 0 else 0
    for t in range(0, size, LANES):
        logit = fma(
            sigmoid(load(logits, t)),
            splat(distribution.inverse_tau),
            load(distribution.log_weights, low + t),
        )
        store(logits, t, logit)
    top = np.float32(-1e30)
    for t in range(size):
        logits[t] -= np.float32(1e30) * scratch.seen[low + t]
        top = max(top, logits[t])
    store(logits, size, splat(-1e30))
    for t in range(0, size, LANES):
        store(logits, t, exp(load(logits, t) - splat(top)))
    mass = scratch.cumulative[0] = 0.0
    for t in range(size):
        mass += logits[t]
        scratch.cumulative[t + 1] = mass
    for t in range(at, end):
        scratch.pool[t] = low + _inverse_cdf(scratch.cumulative, 0, size, _uniform(scratch.state))


@inline
def _assign_ranges(
    distribution: Distribution, scratch: Scratch, seen: Ints, first: int, last: int, draws: int
) -> None:
    """Sample a range with an unseen item for each draw, and set the offsets in `range_next`."""
    n_ranges, mass, offsets = len(distribution.range_p), scratch.range_mass, scratch.range_next
    mass[0] = 0
    for r in range(n_ranges):
        unseen = distribution.edges[r + 1] - distribution.edges[r]
        while first < last and seen[first] < distribution.edges[r + 1]:
            first, unseen = first + 1, unseen - 1
        mass[r + 1] = mass[r] + distribution.range_p[r] * (unseen > 0)
        offsets[r + 1] = 0
    for t in range(draws):
        scratch.ranges[t] = (
            _inverse_cdf(mass, 0, n_ranges, _uniform(scratch.state)) if n_ranges > 1 else 0
        )
        offsets[scratch.ranges[t] + 1] += 1
    offsets[0] = 0
    for r in range(n_ranges):
        offsets[r + 1] += offsets[r]


@inline
def _keep_best(
    final: Floats,
    user: int,
    distribution: Distribution,
    scratch: Scratch,
    count: int,
    triples: Ints,
) -> None:
    """Set the negative of each of `count` triples to its highest-scoring candidate."""
    first_item, offsets = len(final) - len(scratch.seen), scratch.range_next
    for slot in range(count):
        best, best_score = 0, -np.inf
        for t in range(slot * distribution.candidates, (slot + 1) * distribution.candidates):
            item = scratch.pool[offsets[scratch.ranges[t]]]
            offsets[scratch.ranges[t]] += 1
            score = dot(final, user, first_item + item)
            best += (item - best) * (score > best_score)
            best_score = max(score, best_score)
        triples[scratch.slots[slot], 2] = best


@kernel
def write_pairs(
    starts: Ints, items: Ints, per_pair: Ints, shares: Doubles, state: State, triples: Ints
) -> None:
    """Write the (user, positive) columns of the triples, in user order.

    The negative column gets the placeholder -1 - c, where c is the sampled mixture component.
    """
    t = 0
    for user in range(len(per_pair)):
        for _ in range(per_pair[user]):
            for pair in range(starts[user], starts[user + 1]):
                component = 0
                if len(shares) > 2:
                    component = _inverse_cdf(shares, 0, len(shares) - 1, _uniform(state))
                triples[t, 0], triples[t, 1], triples[t, 2] = user, items[pair], -1 - component
                t += 1


@kernel
def draw_negatives(
    final: Floats,
    starts: Ints,
    items: Ints,
    per_pair: Ints,
    component: int,
    distribution: Distribution,
    scratch: Scratch,
    triples: Ints,
) -> None:
    """Replace the placeholders of one mixture component with sampled negatives."""
    n_users, offsets, end = len(per_pair), scratch.range_next, 0
    for user in range(n_users):
        first, last, count = starts[user], starts[user + 1], 0
        begin, end = end, end + per_pair[user] * (last - first)
        for t in range(begin, end):
            scratch.slots[count] = t
            count += triples[t, 2] == -1 - component
        if count == 0:
            continue
        for pair in range(first, last):
            scratch.seen[items[pair]] = 1
        _assign_ranges(distribution, scratch, items, first, last, count * distribution.candidates)
        for r in range(len(distribution.range_p)):
            low, high = distribution.edges[r], distribution.edges[r + 1]
            at, stop = offsets[r], offsets[r + 1]
            if at < stop:
                at = _draw_by_rejection(final, user, distribution, scratch, low, high, at, stop)
            if at < stop:
                _draw_by_table(final, user, distribution, scratch, low, high, at, stop)
        if distribution.candidates == 1:
            for slot in range(count):
                chosen_range = np.uint64(scratch.ranges[slot])
                item = scratch.pool[np.uint64(offsets[chosen_range])]
                triples[np.uint64(scratch.slots[slot]), 2] = item
                offsets[chosen_range] += 1
        else:
            _keep_best(final, user, distribution, scratch, count, triples)
        for pair in range(first, last):
            scratch.seen[items[pair]] = 0


@kernel
def shuffle(triples: Ints, state: State, others: Ints) -> None:
    """Shuffle the rows in place (Fisher-Yates), prefetching a chunk of swap targets at a time."""
    for first in range(0, len(triples), CHUNK):
        count = min(CHUNK, len(triples) - first)
        for t in range(count):
            others[t] = _random_below(state, first + t + 1)
            prefetch(triples, 3 * others[t])
        for t in range(count):
            a, b = np.uint64(first + t), np.uint64(others[t])
            for column in range(3):
                triples[a, column], triples[b, column] = triples[b, column], triples[a, column]
