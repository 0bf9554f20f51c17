"""Hold the working memory of the training steps, and run their kernel on the threads."""

from functools import partial

import numpy as np

from fairneg.engines.fused.simd import LANES, Doubles, Ints, aligned_zeros, padded
from fairneg.engines.fused.threads import run_together, useful_threads
from fairneg.engines.fused.training.slots import NO_SLOT, RUN, Shared, Slots, Tables
from fairneg.engines.fused.training.steps import take_steps

# While the weights fit in a core's own cache, passing rows between cores costs more than it saves.
_MIN_SHARED_CELLS = 2**19
_MIN_TRIPLES_PER_THREAD = 128
# A triple's gradient and update take about as long as this many multiplications per column.
_WORK_PER_COLUMN = 100


class Stepper:
    """Takes steps on one model's tables.

    Args:
        tables: The tables, whose gradients have a row per slot.
        n_users: The number of users.
        batch_size: The number of triples in a full batch.
        l2: The weight of the L2 term.
        is_sparse: Whether the optimizer is sparse Adam.
        is_compact: Whether only the rows of a batch can get a gradient.
        threads: The most threads to use.
        triples_per_call: The usual number of triples that `run` gets.
    """

    def __init__(
        self,
        tables: Tables,
        *,
        n_users: int,
        batch_size: int,
        l2: float,
        is_sparse: bool,
        is_compact: bool,
        threads: int,
        triples_per_call: int,
    ) -> None:
        n_rows, width = tables.weights.shape
        threads = min(
            useful_threads(threads, triples_per_call * width * _WORK_PER_COLUMN),
            max(batch_size // _MIN_TRIPLES_PER_THREAD, 1),
            threads if tables.weights.size >= _MIN_SHARED_CELLS else 1,
        )
        self.tables = [tables] * threads
        if is_compact:  # Slots change hands with every batch, so each thread has its own gradient.
            for thread in range(1, threads):
                gradient = aligned_zeros(min(3 * batch_size, n_rows), width)
                self.tables[thread] = tables._replace(final_gradient=gradient, gradient=gradient)
        self.shared = Shared(
            n_users=n_users,
            batch_size=batch_size,
            l2=float(l2),
            is_sparse=is_sparse,
            is_compact=is_compact,
            threads=threads,
            slopes=aligned_zeros(padded(batch_size)),
            losses=aligned_zeros(1, padded(batch_size) // LANES),
            norms=np.zeros((threads, n_rows)),
            totals=np.zeros(2),
            barrier=np.zeros(1, np.int64),
        )
        self.slots = [self._slots(thread) for thread in range(threads)]

    def _slots(self, thread: int) -> Slots:
        shared, n_rows = self.shared, len(self.tables[0].weights)
        rows = np.arange(n_rows + 1, dtype=np.int32)
        return Slots(
            thread=thread,
            is_owned=(np.arange(n_rows // RUN + 1) % shared.threads == thread).astype(np.uint8),
            in_use=np.array([0 if shared.is_compact else n_rows], np.int64),
            owned=np.zeros_like(rows),
            of_row=np.full_like(rows, NO_SLOT) if shared.is_compact else rows.copy(),
            of_triple=np.zeros((shared.batch_size, 3), np.int32),
            rows=rows,
            uses=np.zeros(n_rows, np.int32),
            next_step=np.zeros(n_rows, np.int32),
        )

    def run(self, triples: Ints, schedule: Doubles, parts: int) -> None:
        """Do the `parts` of a step for each batch of `triples`."""
        tasks = [
            partial(take_steps, triples, schedule, parts, tables, self.shared, slots)
            for tables, slots in zip(self.tables, self.slots, strict=True)
        ]
        run_together(tasks, self.shared.barrier)
