"""Process-wide state that a run sets while it computes, and restores afterwards."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

_DENORMAL = np.array([1], np.uint32).view(np.float32)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def flushes_denormals() -> bool:
    """Return whether the calling thread treats denormal floats as zero."""
    return not (_DENORMAL * 2).any()


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's matrix products to their caller's thread, as more may round differently."""
    return _blas().limit(limits=1)


def derive_seed(seed: int, *path: int) -> int:
    """Derive an independent seed for one part of a run, so that checkpoints need no RNG state."""
    return int(np.random.SeedSequence([seed, *path]).generate_state(1, np.uint64)[0] >> 1)


@contextmanager
def computing(threads: int, seed: int, device: torch.device) -> Iterator[None]:
    """Limit the threads, seed torch and flush denormals to zero, inside a `with` block.

    Denormal floats make training ten times slower once weights decay towards zero.
    """
    threads_before, was_flushing = torch.get_num_threads(), flushes_denormals()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus), _blas().limit(limits=threads):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        torch.set_num_threads(threads)
        torch.set_flush_denormal(True)
        try:
            yield
        finally:
            torch.set_flush_denormal(was_flushing)
            torch.set_num_threads(threads_before)
