"""The kernel of the training steps: the BPR gradient and Adam, on one thread or several.

Each row belongs to one thread, which adds its terms in the order of the triples. So the sums are
the same on any number of threads.
"""

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.arithmetic import prefetch_row, sigmoid, softplus
from fairneg.engines.fused.jit import inline, kernel
from fairneg.engines.fused.simd import (
    LANES,
    Doubles,
    Floats,
    Ints,
    fma,
    load,
    reduce_sum,
    splat,
    store,
)
from fairneg.engines.fused.threads import wait_for_all
from fairneg.engines.fused.training import adam
from fairneg.engines.fused.training.slots import (
    ROWS_AHEAD,
    Shared,
    Slots,
    Tables,
    assign_slots,
    owns,
    release_slots,
)

# The parts of a step. A penalty or a propagation comes between them. SLOTS stands in for GRADIENT
# where the loss is not BPR.
GRADIENT, UPDATE, SLOTS = 1, 2, 4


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
            upcoming = np.uint64(min(int(np.int64(t)) + ROWS_AHEAD, len(batch) - 1))
            for column in range(3):
                row = batch[upcoming, column] + (n_users if column else 0)
                prefetch_row(final, row, to_write=False)
                if not shared.is_compact and owns(slots, row):
                    prefetch_row(gradient, row, to_write=True)
        user, slope = batch[t, 0] * width, splat(shared.slopes[t])
        positive, negative = (n_users + batch[t, 1]) * width, (n_users + batch[t, 2]) * width
        to_user, to_positive = slots.of_triple[t, 0] * width, slots.of_triple[t, 1] * width
        to_negative = slots.of_triple[t, 2] * width
        owns_user, owns_positive = owns(slots, batch[t, 0]), owns(slots, n_users + batch[t, 1])
        owns_negative = owns(slots, n_users + batch[t, 2])
        for c in range(0, width, LANES):
            item_gradient = slope * load(final, user + c)
            if owns_user:
                gap = load(final, negative + c) - load(final, positive + c)
                store(gradient, to_user + c, fma(slope, gap, load(gradient, to_user + c)))
            if owns_positive:
                store(gradient, to_positive + c, load(gradient, to_positive + c) - item_gradient)
            if owns_negative:
                store(gradient, to_negative + c, load(gradient, to_negative + c) + item_gradient)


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
    defers_unused_rows = parts & UPDATE != 0 and shared.is_compact and not shared.is_sparse
    for step in range(len(schedule)):
        batch = triples[step * shared.batch_size : (step + 1) * shared.batch_size]
        size, vectors = len(batch), (len(batch) + LANES - 1) // LANES
        if parts & (GRADIENT | SLOTS):
            assign_slots(batch, shared.n_users, slots)
        if defers_unused_rows:
            adam.catch_up_batch(tables, schedule, step, slots)
            arrivals = wait_for_all(shared.barrier, arrivals, threads)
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
            adam.update(tables, size, schedule[step, 0], schedule[step, 1], shared, slots)
            arrivals = wait_for_all(shared.barrier, arrivals, threads)
            if thread == threads - 1:
                shared.totals[1] += shared.l2 / 2 * _sum_columns(shared.norms, slots.in_use[0])
            release_slots(shared, slots)
    if defers_unused_rows:
        adam.catch_up_all(tables, schedule, slots)
