"""The kernel of the training steps: the BPR gradient and Adam, on one thread or several.

Every row that a batch uses has a slot, which is its row in the gradient. Each row belongs to one
thread, which adds its terms in the order of the triples. So the sums are the same on any number of
threads, and a row's moments stay in one core's cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.adam import BETA1, BETA2
from fairneg.engines.fused.arithmetic import prefetch_row, sigmoid, softplus
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Floats,
    Ints,
    fma,
    greater_mask,
    load,
    prefetch,
    reduce_sum,
    splat,
    sqrt,
    store,
)
from fairneg.engines.fused.threads import wait_for_all

Doubles = NDArray[np.float64]

# Rows are dealt to the threads in runs of this length.
RUN = 32
NO_SLOT = -1
# The parts of a step. A penalty or a propagation comes between them. SLOTS stands in for GRADIENT
# where the loss is not BPR.
GRADIENT, UPDATE, SLOTS = 1, 2, 4
_ROWS_AHEAD, _TRIPLES_AHEAD = 8, 32


class Tables(NamedTuple):
    """The padded tables, with users first.

    Attributes:
        weights: The base embeddings.
        mean: Adam's first moment.
        square: Adam's second moment.
        final: The final embeddings; for MF, `weights`.
        final_gradient: By slot, the gradient for `final`.
        gradient: By slot, the gradient for `weights` without the L2 term; for MF, `final_gradient`.
    """

    weights: Floats
    mean: Floats
    square: Floats
    final: Floats
    final_gradient: Floats
    gradient: Floats


class Shared(NamedTuple):
    """The settings, and the working memory that the threads share.

    Attributes:
        n_users: The row of the first item.
        batch_size: The number of triples per step.
        l2: The weight of the L2 term.
        is_sparse: Whether Adam skips the rows that have no gradient.
        is_compact: Whether only a batch's rows have slots. Otherwise slot r is row r.
        threads: The number of threads.
        slopes: By triple, the derivative of the batch's mean BPR loss for its margin.
        losses: A row that has, for each LANES triples, the sum of their BPR losses.
        norms: By thread and slot, the squared norm times the uses; 0 for another thread's row.
        totals: The BPR loss and the L2 loss, summed over all triples so far.
        barrier: The counter of `wait_for_all`.
    """

    n_users: int
    batch_size: int
    l2: float
    is_sparse: bool
    is_compact: bool
    threads: int
    slopes: Floats
    losses: Floats
    norms: Doubles
    totals: Doubles
    barrier: Ints


class Slots(NamedTuple):
    """One thread's index of the current batch. Each thread builds the same one.

    Attributes:
        thread: The thread's number.
        is_owned: By run of rows, 1 if this thread updates them.
        in_use: (1,) the number of slots in use.
        owned: Working memory for the slots of this thread's rows.
        of_row: By row, its slot or NO_SLOT.
        of_triple: (batch size, 3) the slots of each triple.
        rows: By slot, its row. There is one spare place.
        uses: By slot, how often the batch uses it.
    """

    thread: int
    is_owned: NDArray[np.uint8]
    in_use: Ints
    owned: Ints
    of_row: Ints
    of_triple: Ints
    rows: Ints
    uses: Ints


@inline
def _owns(slots: Slots, row: int) -> bool:
    return slots.is_owned[np.uint64(row) // np.uint64(RUN)]


@inline
def _assign_slots(batch: Ints, n_users: int, slots: Slots) -> None:
    count = slots.in_use[0]
    for t in range(len(batch)):
        prefetch(slots.of_row, batch[min(t + _TRIPLES_AHEAD, len(batch) - 1), 0])
        for column in range(3):
            row = np.uint64(batch[t, column] + (n_users if column else 0))
            known = slots.of_row[row]
            slot = np.uint64(known + (count - NO_SLOT) * (known == NO_SLOT))
            slots.rows[np.uint64(count)] = row
            slots.of_row[row] = slots.of_triple[t, column] = slot
            slots.uses[slot] += 1
            count += known == NO_SLOT
    slots.in_use[0] = count


@inline
def _release_slots(shared: Shared, slots: Slots) -> None:
    for slot in range(np.uint64(slots.in_use[0])):
        slots.uses[slot] = 0
    if shared.is_compact:
        for slot in range(np.uint64(slots.in_use[0])):
            slots.of_row[np.uint64(slots.rows[slot])] = NO_SLOT
        slots.in_use[0] = 0


@inline
def _find_slopes(final: Floats, batch: Ints, first: int, shared: Shared) -> None:
    """Compute the losses (Eq. 1) and the slopes of up to LANES triples from `first` on."""
    size, width, n_users = len(batch), final.shape[1], shared.n_users
    store(shared.slopes, first, splat(-1e30))
    for t in range(np.uint64(first), np.uint64(min(first + LANES, size))):
        upcoming = np.uint64(min(int(np.int64(t)) + LANES, size - 1))
        prefetch_row(final, batch[upcoming, 0], to_write=False)
        prefetch_row(final, n_users + batch[upcoming, 1], to_write=False)
        prefetch_row(final, n_users + batch[upcoming, 2], to_write=False)
        user = batch[t, 0] * width
        positive, negative = (n_users + batch[t, 1]) * width, (n_users + batch[t, 2]) * width
        sums = splat(0.0)
        for c in range(0, width, LANES):
            gap = load(final, negative + c) - load(final, positive + c)
            sums = fma(load(final, user + c), gap, sums)
        shared.slopes[t] = reduce_sum(sums)
    margins = load(shared.slopes, first)
    shared.losses[0, first // LANES] = reduce_sum(softplus(margins))
    store(shared.slopes, first, sigmoid(margins) * splat(1 / size))


@inline
def _add_gradients(
    tables: Tables, batch: Ints, first: int, last: int, shared: Shared, slots: Slots
) -> None:
    """Add the gradients of the triples from `first` to `last` to this thread's rows."""
    final, gradient, n_users = tables.final, tables.final_gradient, shared.n_users
    width = final.shape[1]
    for t in range(np.uint64(first), np.uint64(last)):
        if shared.threads > 1 or not shared.is_compact:
            upcoming = np.uint64(min(int(np.int64(t)) + _ROWS_AHEAD, len(batch) - 1))
            for column in range(3):
                row = batch[upcoming, column] + (n_users if column else 0)
                prefetch_row(final, row, to_write=False)
                if not shared.is_compact and _owns(slots, row):
                    prefetch_row(gradient, row, to_write=True)
        user, slope = batch[t, 0] * width, splat(shared.slopes[t])
        positive, negative = (n_users + batch[t, 1]) * width, (n_users + batch[t, 2]) * width
        if _owns(slots, batch[t, 0]):
            at = slots.of_triple[t, 0] * width
            for c in range(0, width, LANES):
                gap = load(final, negative + c) - load(final, positive + c)
                store(gradient, at + c, fma(slope, gap, load(gradient, at + c)))
        if _owns(slots, n_users + batch[t, 1]):
            at = slots.of_triple[t, 1] * width
            for c in range(0, width, LANES):
                store(gradient, at + c, load(gradient, at + c) - slope * load(final, user + c))
        if _owns(slots, n_users + batch[t, 2]):
            at = slots.of_triple[t, 2] * width
            for c in range(0, width, LANES):
                store(gradient, at + c, load(gradient, at + c) + slope * load(final, user + c))


@inline
def _is_zero(gradient: Floats, slot: int) -> bool:
    width, zero, bits = gradient.shape[1], splat(0.0), 0
    for at in range(slot * width, (slot + 1) * width, LANES):
        bits |= greater_mask(load(gradient, at), zero) | greater_mask(zero, load(gradient, at))
    return bits == 0


@inline
def _step_without_gradient(tables: Tables, row: int, step_size: float, epsilon: float) -> None:
    """Take Adam's step for a row whose gradient is zero, as it is for most rows."""
    weights, mean, square = tables.weights, tables.mean, tables.square
    for at in range(row * weights.shape[1], (row + 1) * weights.shape[1], LANES):
        m, v = splat(BETA1) * load(mean, at), splat(BETA2) * load(square, at)
        direction = m / (sqrt(v) + splat(epsilon))
        store(weights, at, fma(splat(-step_size), direction, load(weights, at)))
        store(mean, at, m)
        store(square, at, v)


@inline
def _step(
    tables: Tables, row: int, slot: int, decay: float, step_size: float, epsilon: float
) -> float:
    """Take Adam's step for a row, clear its gradient, and return its squared norm before it."""
    width, norm = tables.weights.shape[1], splat(0.0)
    for c in range(0, width, LANES):
        at, gradient_at = row * width + c, slot * width + c
        weights = load(tables.weights, at)
        g = fma(splat(decay), weights, load(tables.gradient, gradient_at))
        m = fma(splat(1 - BETA1), g, splat(BETA1) * load(tables.mean, at))
        v = fma(splat(1 - BETA2) * g, g, splat(BETA2) * load(tables.square, at))
        store(tables.weights, at, fma(splat(-step_size), m / (sqrt(v) + splat(epsilon)), weights))
        store(tables.mean, at, m)
        store(tables.square, at, v)
        store(tables.gradient, gradient_at, splat(0.0))
        norm = fma(weights, weights, norm)
    return reduce_sum(norm)


@inline
def _dense_adam(
    tables: Tables, decay: float, step_size: float, epsilon: float, norms: Doubles, slots: Slots
) -> None:
    """Take Adam's step for all rows of this thread."""
    for run in range(len(slots.is_owned)):
        for row in range(run * RUN, min((run + slots.is_owned[run]) * RUN, len(tables.weights))):
            slot = slots.of_row[np.uint64(row)]
            if slot == NO_SLOT:
                _step_without_gradient(tables, row, step_size, epsilon)
            else:
                uses = slots.uses[np.uint64(slot)]
                norm = _step(tables, row, slot, decay * uses, step_size, epsilon)
                norms[np.uint64(slot)] = uses * norm


@inline
def _sparse_adam(
    tables: Tables, decay: float, step_size: float, epsilon: float, norms: Doubles, slots: Slots
) -> None:
    """Take Adam's step for the rows of this thread that the batch uses, or that have a gradient."""
    count = 0
    for listed in range(np.uint64(slots.in_use[0])):
        slots.owned[np.uint64(count)] = listed
        count += _owns(slots, slots.rows[listed])
    for position in range(count):
        upcoming = slots.owned[np.uint64(min(position + _ROWS_AHEAD, count - 1))]
        for table in (tables.weights, tables.mean, tables.square):
            prefetch_row(table, slots.rows[np.uint64(upcoming)], to_write=True)
        slot = slots.owned[np.uint64(position)]
        row, uses = slots.rows[np.uint64(slot)], slots.uses[np.uint64(slot)]
        if uses or not _is_zero(tables.gradient, slot):
            norm = _step(tables, row, slot, decay * uses, step_size, epsilon)
            norms[np.uint64(slot)] = uses * norm


@inline
def _sum_columns(values: NDArray[np.floating], count: int) -> float:
    """Return the sum of the first `count` columns, added column by column."""
    total = 0.0
    for column in range(np.uint64(count)):
        for row in range(len(values)):
            total += values[row, column]
    return total


@kernel
def take_steps(
    triples: Ints, schedule: Doubles, parts: int, tables: Tables, shared: Shared, slots: Slots
) -> None:
    """Do one thread's share of the `parts` of a step for each batch of `triples`.

    `schedule` has each step's size and epsilon, as `adam_schedule` gives them.
    """
    thread, threads, arrivals = slots.thread, shared.threads, 0
    for step in range(len(schedule)):
        batch = triples[step * shared.batch_size : (step + 1) * shared.batch_size]
        size, vectors = len(batch), (len(batch) + LANES - 1) // LANES
        if parts & (GRADIENT | SLOTS):
            _assign_slots(batch, shared.n_users, slots)
        if parts & GRADIENT:
            # A single thread adds each gradient while its rows are still in the nearest cache.
            stride = LANES if threads == 1 else vectors * LANES
            for first in range(0, size, stride):
                count = stride // LANES
                for vector in range(count * thread // threads, count * (thread + 1) // threads):
                    _find_slopes(tables.final, batch, first + vector * LANES, shared)
                arrivals = wait_for_all(shared.barrier, arrivals, threads)
                _add_gradients(tables, batch, first, min(first + stride, size), shared, slots)
            if thread == 0:
                shared.totals[0] += _sum_columns(shared.losses, vectors)
            arrivals = wait_for_all(shared.barrier, arrivals, threads)
        if parts & UPDATE:
            decay, step_size, epsilon = shared.l2 / size, schedule[step, 0], schedule[step, 1]
            norms = shared.norms[thread]
            for slot in range(np.uint64(slots.in_use[0])):
                norms[slot] = 0
            if shared.is_sparse:
                _sparse_adam(tables, decay, step_size, epsilon, norms, slots)
            else:
                _dense_adam(tables, decay, step_size, epsilon, norms, slots)
            arrivals = wait_for_all(shared.barrier, arrivals, threads)
            if thread == threads - 1:
                shared.totals[1] += shared.l2 / 2 * _sum_columns(shared.norms, slots.in_use[0])
            _release_slots(shared, slots)
