"""Write to a store from a background thread, so that a slow or absent store blocks nothing."""

import threading
import time
from collections.abc import Callable

from analysis.tracking.client import cause_of, is_rejection
from analysis.tracking.credentials import redact

_MAX_BACKOFF_SECONDS = 5.0


class RetryQueue:
    """Runs tasks in order in a background thread, and retries each for as long as an outage lasts.

    A task that the store rejects, also on a new connection, is set aside, and the others go on.
    A new task replaces a waiting task with the same key. Deferred tasks wait for all others.

    Attributes:
        last_error: Why the store cannot be reached, or None if it answered the latest attempt.
        rejected: Why each task that was set aside was rejected, by key.
    """

    def __init__(self, name: str, uri: str, connect: Callable[[], None]) -> None:
        self.name, self.uri, self.connect, self.is_open = name, uri, connect, False
        self.last_error: str | None = None
        self.rejected: dict[str, str] = {}
        self.tasks: dict[str, Callable[[], None]] = {"connect": lambda: None}
        self.deferred: dict[str, Callable[[], None]] = {}
        self.condition = threading.Condition()
        self.closed, self.delivered_at = False, time.monotonic()
        self.thread = threading.Thread(target=self._work, name=name, daemon=True)
        self.thread.start()

    def send(self, key: str, task: Callable[[], None], last: bool = False) -> None:
        """Queue a task. It takes the position of a waiting task with its key, unless `last`."""
        with self.condition:
            if last:
                self.tasks.pop(key, None)
            self.tasks[key] = task
            self.condition.notify_all()

    def defer(self, key: str, task: Callable[[], None]) -> None:
        """Queue a task that runs only while no other kind waits."""
        with self.condition:
            self.deferred[key] = task
            self.condition.notify_all()

    @property
    def is_behind(self) -> bool:
        """Whether any task still waits."""
        return bool(self.tasks or self.deferred)

    @property
    def rejection(self) -> str | None:
        """A sentence on the tasks that were set aside, with the first one's cause."""
        with self.condition:
            if not self.rejected:
                return None
            (key, cause), others = next(iter(self.rejected.items())), len(self.rejected) - 1
        what = f"the write `{key}`" + (f" and {others} more" if others else "")
        return f"{self.name} at {redact(self.uri)} rejected {what} ({cause})."

    def clear(self) -> bool:
        """Drop the waiting tasks, and return whether there were any."""
        with self.condition:
            was_behind = self.is_behind
            self.tasks.clear()
            self.deferred.clear()
        return was_behind

    def _attempt(self, task: Callable[[], None], is_last: bool = False) -> str | None:
        """Run a task, and return the cause if the store rejects it. An outage raises."""
        try:
            if not self.is_open:
                self.connect()
                self.is_open = True
            task()
        except Exception as error:
            if not is_rejection(error):
                raise
            if is_last:
                return cause_of(error, self.uri)
            # Someone may have deleted the run or the experiment, which reconnecting repairs.
            self.is_open = False
            return self._attempt(task, is_last=True)
        return None

    def _work(self) -> None:
        backoff = 0.25
        while True:
            with self.condition:
                self.condition.wait_for(lambda: self.is_behind or self.closed)
                if self.closed:
                    return
                tasks = self.tasks or self.deferred
                key, task = next(iter(tasks.items()))
            try:
                refusal = self._attempt(task)
            except Exception as error:
                # The write may have arrived despite the error, so reconnect and reread the store.
                self.is_open = False
                cause = cause_of(error, self.uri)
                self.last_error = f"Cannot reach {self.name} at {redact(self.uri)} ({cause})."
                time.sleep(backoff)
                backoff = min(backoff * 2, _MAX_BACKOFF_SECONDS)
                continue
            with self.condition:
                self.last_error, self.delivered_at, backoff = None, time.monotonic(), 0.25
                if refusal is None:
                    self.rejected.pop(key, None)
                else:
                    self.rejected[key] = refusal
                if tasks.get(key) is task:
                    del tasks[key]
                self.condition.notify_all()

    def drain(self, idle_timeout: float, timeout: float = float("inf")) -> bool:
        """Wait for the queue to empty, and return whether it did.

        Give up after `idle_timeout` seconds without a finished task, or `timeout` seconds in all.
        """
        began = time.monotonic()
        with self.condition:
            while self.is_behind:
                now = time.monotonic()
                if now - max(began, self.delivered_at) > idle_timeout or now - began > timeout:
                    return False
                self.condition.wait(0.1)
        return True

    def close(self) -> None:
        """Stop the thread, and drop the remaining tasks."""
        with self.condition:
            self.closed = True
            self.condition.notify_all()
