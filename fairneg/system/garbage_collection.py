"""Control when Python's garbage collector runs."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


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


@contextmanager
def collection_paused() -> Iterator[None]:
    """Keep the collector from running in any thread, inside a `with` block."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
