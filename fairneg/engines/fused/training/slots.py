"""The working memory of the training steps, and the index of the rows that a batch uses.

Every such row has a slot, which is its row in the gradient. Each row belongs to one thread, so its
moments stay in one core's cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairneg.engines.fused.jit import inline
from fairneg.engines.fused.simd import Doubles, Floats, Ints, prefetch

# Rows are dealt to the threads in runs of this length.
RUN = 32
NO_SLOT = -1
# How far ahead the kernels prefetch.
ROWS_AHEAD, _TRIPLES_AHEAD = 8, 32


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
    """One thread's index of the current batch. All threads assign the same slots.

    Attributes:
        thread: The thread's number.
        is_owned: By run of rows, 1 if this thread updates them.
        in_use: (1,) the number of slots in use.
        owned: Working memory for the slots of this thread's rows.
        of_row: By row, its slot or NO_SLOT.
        of_triple: (batch size, 3) the slots of each triple.
        rows: By slot, its row. There is one spare place.
        uses: By slot, how often the batch uses it.
        next_step: By row, the index in the schedule of its first deferred Adam step.
    """

    thread: int
    is_owned: NDArray[np.uint8]
    in_use: Ints
    owned: Ints
    of_row: Ints
    of_triple: Ints
    rows: Ints
    uses: Ints
    next_step: Ints


@inline
def owns(slots: Slots, row: int) -> bool:
    """Return whether this thread updates the row."""
    return slots.is_owned[np.uint64(row) // np.uint64(RUN)]


@inline
def assign_slots(batch: Ints, n_users: int, slots: Slots) -> None:
    """Give a slot to each row of the batch that has none, and count the uses."""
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
def release_slots(shared: Shared, slots: Slots) -> None:
    """Clear the index for the next batch."""
    for slot in range(np.uint64(slots.in_use[0])):
        slots.uses[slot] = 0
    if shared.is_compact:
        for slot in range(np.uint64(slots.in_use[0])):
            slots.of_row[np.uint64(slots.rows[slot])] = NO_SLOT
        slots.in_use[0] = 0
