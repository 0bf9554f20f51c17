"""Tune Python's garbage collector, in the processes that fairneg owns."""

import atexit
import gc
import sys


def _skip_last_collection() -> None:
    if "triton" not in sys.modules:  # Its bindings would print each uncollected object as a leak.
        gc.freeze()


def collect_less_often() -> None:
    """Raise the collector's threshold, and skip the collection at exit.

    Garbage collection takes a third of the libraries' import time. Call this only in the command's
    own process or in a sweep's worker, never on import.
    """
    gc.set_threshold(50_000)
    atexit.register(_skip_last_collection)
