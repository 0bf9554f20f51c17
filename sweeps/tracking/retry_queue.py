"""Deliver writes to a store from a thread, so that a slow or absent one holds nothing up."""

import threading
import time
from collections.abc import Callable

from analysis.tracking.client import cause_of
from analysis.tracking.credentials import redact

_LONGEST_PAUSE = 5.0


class RetryQueue:
    """Runs tasks in order, retrying for as long as it takes. A key's newest task replaces its last.

    Attributes:
        trouble: Why the store does not answer, or None while it does.
    """

    def __init__(self, name: str, uri: str, connect: Callable[[], None]) -> None:
        self.name, self.uri, self.connect, self.is_open = name, uri, connect, False
        self.last_error: str | None = None
        self.tasks: dict[str, Callable[[], None]] = {"connect": lambda: None}
        self.wake = threading.Condition()
        self.closed, self.delivered_at = False, time.monotonic()
        self.thread = threading.Thread(target=self._work, name=name, daemon=True)
        self.thread.start()

    def send(self, key: str, task: Callable[[], None], last: bool = False) -> None:
        """Queue a task. With `last` it goes behind all others, also if its key was waiting."""
        with self.wake:
            if last:
                self.tasks.pop(key, None)
            self.tasks[key] = task
            self.wake.notify_all()

    def _work(self) -> None:
        pause = 0.25
        while True:
            with self.wake:
                self.wake.wait_for(lambda: self.tasks or self.closed)
                if self.closed:
                    return
                key, task = next(iter(self.tasks.items()))
            try:
                if not self.is_open:
                    self.connect()
                    self.is_open = True
                task()
            except Exception as error:
                # The write may have arrived all the same, so ask the store anew what it holds.
                self.is_open = False
                cause = cause_of(error, self.uri)
                self.last_error = f"{self.name} at {redact(self.uri)} does not answer ({cause})."
                time.sleep(pause)
                pause = min(pause * 2, _LONGEST_PAUSE)
                continue
            with self.wake:
                self.last_error, self.delivered_at, pause = None, time.monotonic(), 0.25
                if self.tasks.get(key) is task:
                    del self.tasks[key]
                self.wake.notify_all()

    def drain(self, patience: float, limit: float = float("inf")) -> bool:
        """Wait until all is delivered; give up after `patience` idle seconds, or at `limit`."""
        began = time.monotonic()
        with self.wake:
            while self.tasks:
                now = time.monotonic()
                if now - max(began, self.delivered_at) > patience or now - began > limit:
                    return False
                self.wake.wait(0.1)
        return True

    def close(self) -> None:
        """End the thread, dropping what is undelivered."""
        with self.wake:
            self.closed = True
            self.wake.notify_all()
