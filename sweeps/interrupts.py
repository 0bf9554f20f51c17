"""Turn the signals that ask a sweep to stop into one KeyboardInterrupt."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Schedulers send SIGTERM before they pre-empt, and a dropped connection sends SIGHUP.
_STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_GRACE_SECONDS = 10
_interrupt_times: list[float] = []


def _handle_stop(number: int, frame: object) -> None:
    if hasattr(signal, "alarm"):
        signal.alarm(0)  # During Ray's startup, its crash handler has scheduled an abort.
    # A second Ctrl-C soon after the first would interrupt the cleanup and leave processes behind.
    if not _interrupt_times or time.monotonic() - _interrupt_times[-1] > _GRACE_SECONDS:
        _interrupt_times.append(time.monotonic())
        raise KeyboardInterrupt


def reclaim_signals() -> None:
    """Reinstall our handlers over those of native code. Ray's treats SIGTERM as a crash."""
    if threading.current_thread() is threading.main_thread():
        for number in _STOP_SIGNALS:
            if signal.getsignal(number) is _handle_stop:
                signal.signal(number, _handle_stop)


def raise_if_asked() -> None:
    """Raise KeyboardInterrupt if a stop signal has arrived.

    Python discards an exception that is raised in a destructor, so the first one may be lost.
    """
    if _interrupt_times:
        raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[None]:
    """End the block with KeyboardInterrupt on Ctrl-C, SIGTERM or SIGHUP. Blocks may nest."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is _handle_stop:
        yield
        return
    # Under `nohup`, SIGHUP stays ignored.
    stops = [
        n for n in _STOP_SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN
    ]
    previous = {number: signal.signal(number, _handle_stop) for number in stops}
    try:
        yield
    except Exception as error:
        # A library that is interrupted, for example during its import, may raise any exception.
        if _interrupt_times:
            raise KeyboardInterrupt from error
        raise
    finally:
        _interrupt_times.clear()
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
