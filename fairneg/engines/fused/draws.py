"""Kernels that draw negatives exactly, at a cost that does not grow with the catalogue.

A user's draws from a range of items start by rejection: propose an item, drop it if seen, and keep
it with probability exp((sigmoid(score) - bound) / tau), which is at most 1. Once that promises to
cost more than scoring the whole range, the rest come from the range's own distribution. Each draw
has the exact law by either route, and the work per user is bounded.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import dot, exp, sigmoid
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import LANES, Floats, Ints, fma, load, prefetch, splat, store, total

Doubles = NDArray[np.float64]
State = NDArray[np.uint64]

ROUND = 128
_FEW = 4


class Law(NamedTuple):
    """A `Negatives`, ready for the kernels.

    Attributes:
        edges: (ranges + 1,) item numbers; one range per group, or one for the catalogue.
        range_p: (ranges,) the weight of each range.
        running: (items + 1,) running sums of the item weights; empty if they are equal.
        log_weights: (items,) their logarithms.
        heat: 1 / tau, or 0 where scores do not matter.
        longest: The largest norm of an item's embedding.
    """

    edges: Ints
    range_p: Doubles
    running: Doubles
    log_weights: Floats
    heat: float
    longest: float
    candidates: int


class Scratch(NamedTuple):
    """Working memory. `seen` is all zero between users."""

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
def _bits(state: State) -> np.uint64:
    """SplitMix64 (Steele et al. 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@inline
def _uniform(state: State) -> float:
    return np.int64(_bits(state) >> np.uint64(11)) * 2.0**-53


@inline
def _below(state: State, bound: int) -> int:
    return int(_uniform(state) * bound)


@inline
def _locate(running: Doubles, low: int, high: int, fraction: float) -> int:
    """The i in [low, high) whose step from `running[i]` to `running[i + 1]` holds the fraction."""
    # The factor keeps a rounded target below the top, where a step may be empty.
    target = running[low] + fraction * (1 - 1e-15) * (running[high] - running[low])
    count = high - low
    while count > _FEW:
        half = count >> 1
        low += half * (running[np.uint64(low + half)] <= target)
        count -= half
    # Counting has no branch for the CPU to mispredict.
    found = low
    for step in range(low + 1, low + count):
        found += running[np.uint64(step)] <= target
    return found


@inline
def _draw_by_rejection(
    final: Floats, user: int, law: Law, work: Scratch, low: int, high: int, at: int, end: int
) -> int:
    """Fill `work.pool` from `at` towards `end`, and return where it stopped."""
    first_item, state = len(final) - len(work.seen), work.state
    proposals, chances, pool = work.proposals, work.logits, work.pool
    bound = 1.0
    if law.heat > 0:
        bound = 1 / (1 + math.exp(-1.0001 * law.longest * math.sqrt(dot(final, user, user))))
    tried, kept, budget = 1.0, 1.0 if law.heat == 0 else 0.25, high - low + LANES
    while at < end and budget > 0:
        wanted = (end - at) * tried / kept
        if law.heat > 0 and wanted > budget:
            break
        tries, count = min(int(wanted), ROUND), 0
        for _ in range(tries):
            if len(law.running):
                item = _locate(law.running, low, high, _uniform(state))
            else:
                item = low + _below(state, high - low)
            proposals[count] = item
            count += 1 - work.seen[np.uint64(item)]
        budget -= tries
        if law.heat == 0:
            for t in range(count):
                pool[at + t] = proposals[t]
            at += count
            continue
        for t in range(count):
            chances[t] = dot(final, user, first_item + proposals[t])
        store(chances, count, splat(0.0))
        for t in range(0, count, LANES):
            gap = sigmoid(load(chances, t)) - splat(bound)
            store(chances, t, exp(gap * splat(law.heat)))
        store(chances, count, splat(0.0))
        tried += tries
        for t in range(0, count, LANES):
            kept += total(load(chances, t))
        for t in range(count):
            pool[at] = proposals[t]
            at += _uniform(state) < chances[t]
            if at == end:
                break
    return at


@inline
def _draw_by_table(
    final: Floats, user: int, law: Law, work: Scratch, low: int, high: int, at: int, end: int
) -> None:
    """Fill `work.pool` from `at` to `end`, by weighing every item of the range."""
    first_item, logits, size = len(final) - len(work.seen), work.logits, high - low
    for t in range(size):
        logits[t] = dot(final, user, first_item + low + t) if law.heat > 0 else 0
    for t in range(0, size, LANES):
        logit = fma(sigmoid(load(logits, t)), splat(law.heat), load(law.log_weights, low + t))
        store(logits, t, logit)
    top = np.float32(-1e30)
    for t in range(size):
        logits[t] -= np.float32(1e30) * work.seen[low + t]
        top = max(top, logits[t])
    store(logits, size, splat(-1e30))
    for t in range(0, size, LANES):
        store(logits, t, exp(load(logits, t) - splat(top)))
    mass = work.cumulative[0] = 0.0
    for t in range(size):
        mass += logits[t]
        work.cumulative[t + 1] = mass
    for t in range(at, end):
        work.pool[t] = low + _locate(work.cumulative, 0, size, _uniform(work.state))


@inline
def _deal_ranges(law: Law, work: Scratch, seen: Ints, first: int, last: int, draws: int) -> None:
    """Give each draw a range that has an unseen item; `range_next` is where each one's start."""
    n_ranges, mass, places = len(law.range_p), work.range_mass, work.range_next
    mass[0] = 0
    for r in range(n_ranges):
        unseen = law.edges[r + 1] - law.edges[r]
        while first < last and seen[first] < law.edges[r + 1]:
            first, unseen = first + 1, unseen - 1
        mass[r + 1] = mass[r] + law.range_p[r] * (unseen > 0)
        places[r + 1] = 0
    for t in range(draws):
        work.ranges[t] = _locate(mass, 0, n_ranges, _uniform(work.state)) if n_ranges > 1 else 0
        places[work.ranges[t] + 1] += 1
    places[0] = 0
    for r in range(n_ranges):
        places[r + 1] += places[r]


@inline
def _keep_best(
    final: Floats, user: int, law: Law, work: Scratch, count: int, triples: Ints
) -> None:
    """Give each of `count` slots the best scored of its candidates in the pool."""
    first_item, places = len(final) - len(work.seen), work.range_next
    for slot in range(count):
        best, best_score = 0, -np.inf
        for t in range(slot * law.candidates, (slot + 1) * law.candidates):
            item = work.pool[places[work.ranges[t]]]
            places[work.ranges[t]] += 1
            score = dot(final, user, first_item + item)
            best += (item - best) * (score > best_score)
            best_score = max(score, best_score)
        triples[work.slots[slot], 2] = best


@kernel
def lay_out(
    starts: Ints, items: Ints, copies: Ints, shares: Doubles, state: State, triples: Ints
) -> None:
    """Write the pairs, user by user. In place of a negative, -1 - p says that part p owes one."""
    t = 0
    for user in range(len(copies)):
        for _ in range(copies[user]):
            for pair in range(starts[user], starts[user + 1]):
                part = (
                    _locate(shares, 0, len(shares) - 1, _uniform(state)) if len(shares) > 2 else 0
                )
                triples[t, 0], triples[t, 1], triples[t, 2] = user, items[pair], -1 - part
                t += 1


@kernel
def draw_negatives(
    final: Floats,
    starts: Ints,
    items: Ints,
    copies: Ints,
    part: int,
    law: Law,
    work: Scratch,
    triples: Ints,
) -> None:
    """Fill in the negatives that `part` owes."""
    n_users, places, end = len(copies), work.range_next, 0
    for user in range(n_users):
        first, last, count = starts[user], starts[user + 1], 0
        begin, end = end, end + copies[user] * (last - first)
        for t in range(begin, end):
            work.slots[count] = t
            count += triples[t, 2] == -1 - part
        if count == 0:
            continue
        for pair in range(first, last):
            work.seen[items[pair]] = 1
        _deal_ranges(law, work, items, first, last, count * law.candidates)
        for r in range(len(law.range_p)):
            low, high, at, stop = law.edges[r], law.edges[r + 1], places[r], places[r + 1]
            if at < stop:
                at = _draw_by_rejection(final, user, law, work, low, high, at, stop)
            if at < stop:
                _draw_by_table(final, user, law, work, low, high, at, stop)
        if law.candidates == 1:
            for slot in range(count):
                dealt = np.uint64(work.ranges[slot])
                triples[np.uint64(work.slots[slot]), 2] = work.pool[np.uint64(places[dealt])]
                places[dealt] += 1
        else:
            _keep_best(final, user, law, work, count, triples)
        for pair in range(first, last):
            work.seen[items[pair]] = 0


@kernel
def shuffle(triples: Ints, state: State, others: Ints) -> None:
    """Put the rows in a uniformly random order (Fisher and Yates), fetching a round ahead."""
    for first in range(0, len(triples), ROUND):
        count = min(ROUND, len(triples) - first)
        for t in range(count):
            others[t] = _below(state, first + t + 1)
            prefetch(triples, 3 * others[t])
        for t in range(count):
            a, b = np.uint64(first + t), np.uint64(others[t])
            for column in range(3):
                triples[a, column], triples[b, column] = triples[b, column], triples[a, column]
