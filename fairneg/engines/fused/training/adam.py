"""Adam's update of one thread's rows, for the kernel of the training steps.

Dense Adam also moves the rows that a batch does not use. Their steps are deferred until the row is
next read, and are then taken together. The arithmetic is the same, but a row is fetched only once.
"""

import numpy as np

from fairneg.engines.adam import BETA1, BETA2
from fairneg.engines.fused.arithmetic import prefetch_row
from fairneg.engines.fused.jit import inline
from fairneg.engines.fused.simd import (
    LANES,
    Doubles,
    Floats,
    fma,
    greater_mask,
    load,
    reduce_sum,
    splat,
    sqrt,
    store,
)
from fairneg.engines.fused.training.slots import ROWS_AHEAD, Shared, Slots, Tables, owns


@inline
def _is_zero(gradient: Floats, slot: int) -> bool:
    width, zero, bits = gradient.shape[1], splat(0.0), 0
    for at in range(slot * width, (slot + 1) * width, LANES):
        bits |= greater_mask(load(gradient, at), zero) | greater_mask(zero, load(gradient, at))
    return bits == 0


@inline
def _steps_without_gradient(
    tables: Tables, row: int, schedule: Doubles, first: int, last: int
) -> None:
    """Take Adam's steps from `first` up to `last`, for a row whose gradient was zero in them."""
    weights, mean, square = tables.weights, tables.mean, tables.square
    for step in range(np.uint64(first), np.uint64(last)):
        descent, epsilon = splat(-schedule[step, 0]), splat(schedule[step, 1])
        for at in range(row * weights.shape[1], (row + 1) * weights.shape[1], LANES):
            m, v = splat(BETA1) * load(mean, at), splat(BETA2) * load(square, at)
            store(weights, at, fma(descent, m / (sqrt(v) + epsilon), load(weights, at)))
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
def _owned_slot(tables: Tables, slots: Slots, position: int, count: int) -> int:
    """Return one of the `count` slots in `slots.owned`, and prefetch the row of a later one."""
    upcoming = slots.owned[np.uint64(min(position + ROWS_AHEAD, count - 1))]
    for table in (tables.weights, tables.mean, tables.square):
        prefetch_row(table, slots.rows[np.uint64(upcoming)], to_write=True)
    return slots.owned[np.uint64(position)]


@inline
def catch_up_batch(tables: Tables, schedule: Doubles, step: int, slots: Slots) -> None:
    """Take the deferred steps of the rows that the batch at `step` is about to read."""
    count = 0
    for listed in range(np.uint64(slots.in_use[0])):
        row, slots.owned[np.uint64(count)] = np.uint64(slots.rows[listed]), listed
        count += owns(slots, row) & (slots.next_step[row] < step)
    for position in range(count):
        row = slots.rows[np.uint64(_owned_slot(tables, slots, position, count))]
        _steps_without_gradient(tables, row, schedule, slots.next_step[np.uint64(row)], step)
    for listed in range(np.uint64(slots.in_use[0])):
        slots.next_step[np.uint64(slots.rows[listed])] = step + 1


@inline
def catch_up_all(tables: Tables, schedule: Doubles, slots: Slots) -> None:
    """Take all steps of `schedule` that were deferred."""
    for row in range(len(tables.weights)):
        if owns(slots, row):
            _steps_without_gradient(tables, row, schedule, slots.next_step[row], len(schedule))
        slots.next_step[row] = 0


@inline
def update(
    tables: Tables, size: int, step_size: float, epsilon: float, shared: Shared, slots: Slots
) -> None:
    """Take Adam's step for a batch of `size` triples, and record the norms for its L2 loss."""
    count, decay, norms = 0, shared.l2 / size, shared.norms[slots.thread]
    for listed in range(np.uint64(slots.in_use[0])):
        slots.owned[np.uint64(count)], norms[listed] = listed, 0
        count += owns(slots, slots.rows[listed])
    for position in range(count):
        slot = _owned_slot(tables, slots, position, count)
        row, uses = slots.rows[np.uint64(slot)], slots.uses[np.uint64(slot)]
        if uses or not (shared.is_sparse and _is_zero(tables.gradient, slot)):
            norm = _step(tables, row, slot, decay * uses, step_size, epsilon)
            norms[np.uint64(slot)] = uses * norm
