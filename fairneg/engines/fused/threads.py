"""Run kernels on several threads. Work is split so that results do not depend on their number."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types

from fairneg.engines.fused.jit import inline
from fairneg.engines.fused.simd import Ints, call, primitive
from fairneg.system.runtime import flushes_denormals, one_blas_thread

# Starting a thread takes about as long as a tenth of this many multiplications.
_MIN_WORK_PER_THREAD = 2**24
_SPINS_BEFORE_YIELDING = 4096
_ABANDONED = 2**62


def useful_threads(threads: int, work: float) -> int:
    """Return how many of `threads` are worth starting for `work` multiplications."""
    return int(max(min(threads, work // _MIN_WORK_PER_THREAD), 1))


def split_evenly(starts: Ints, parts: int) -> list[int]:
    """Return the parts + 1 row boundaries that give a CSR matrix's parts about equal entries."""
    inner = np.searchsorted(starts, np.arange(1, parts) * starts[-1] / parts)
    return [0, *inner.tolist(), len(starts) - 1]


def run_together(tasks: Sequence[Callable[[], object]], barrier: Ints | None = None) -> None:
    """Run each task on its own thread, which treats denormals as the calling thread does.

    Args:
        tasks: Functions that spend their time in kernels or BLAS, which release the GIL.
        barrier: The (1,) counter at which the tasks meet in `wait_for_all`, if they do. An error
            or an interrupt opens it for good, so that no thread waits for one that has left.
    """

    def abandon_on_error(task: Callable[[], object]) -> None:
        try:
            task()
        except BaseException:
            if barrier is not None:
                barrier[0] = _ABANDONED
            raise

    def lead(pool: ThreadPoolExecutor) -> None:
        others = [pool.submit(abandon_on_error, task) for task in tasks[1:]]
        tasks[0]()
        for other in others:
            other.result()

    if barrier is not None:
        barrier[0] = 0
    if len(tasks) == 1:
        tasks[0]()
        return
    flush = partial(torch.set_flush_denormal, flushes_denormals())
    with ThreadPoolExecutor(len(tasks) - 1, "kernels", initializer=flush) as pool:
        abandon_on_error(partial(lead, pool))


def share_blocks(
    size: int, block: int, threads: int, work: Callable[[Iterator[int]], None]
) -> None:
    """Call `work` on each thread, with one shared iterator over the first rows of the blocks."""
    with one_blas_thread():
        run_together([partial(work, iter(range(0, size, block)))] * threads)


@primitive(types.void, None)
def _arrive(builder: Any, counter: Any) -> None:
    builder.atomic_rmw("add", counter, ir.IntType(64)(1), "acq_rel")


@primitive(types.int64, None)
def _arrivals(builder: Any, counter: Any) -> Any:
    return builder.load_atomic(counter, "acquire", 8)


@primitive(types.void, None)
def _yield_core(builder: Any, counter: Any) -> None:
    call(builder, "SwitchToThread" if os.name == "nt" else "sched_yield", ir.IntType(32))


@inline
def wait_for_all(barrier: Ints, arrivals: int, threads: int) -> int:
    """Wait until all threads are here. `arrivals` is the previous call's result, or at first 0."""
    if threads > 1:
        _arrive(barrier)
        spins = 0
        while _arrivals(barrier) < arrivals + threads:
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _yield_core(barrier)
    return arrivals + threads
