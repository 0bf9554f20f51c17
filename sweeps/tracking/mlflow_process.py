"""Run each sweep's `MlflowWriter` in one other process, so that they take no time from the driver.

The process reads pickled calls from its standard input, and answers each on its standard output. It
ends as soon as that input closes, so it never outlives the driver.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from analysis.tracking.client import RejectedError, http_limits, is_rejection
from analysis.tracking.sweep_format import SweepManifest
from fairneg.errors import FairNegError
from sweeps.tracking.mlflow_writer import MlflowWriter


class Target(NamedTuple):
    """The arguments of a sweep's writer."""

    uri: str
    folder: Path
    manifest: SweepManifest


class MlflowProcess:
    """Calls the methods of writers in another process, one call at a time."""

    def __init__(self) -> None:
        self.lock, self.is_closed = threading.Lock(), False
        # Ray's start-up changes the environment, and a lost process is replaced at any time.
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        # The queue repeats a failed write, so MLflow's client must not.
        self.environment = os.environ | {"PYTHONPATH": path} | http_limits(retries=0)
        self.directory = Path.cwd()
        self._start()

    def _start(self) -> None:
        self.with_writer: set[Path] = set()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=self.environment,
            cwd=self.directory,
            process_group=0,  # After Ctrl-C, it still has to mark the open runs.
        )

    def _exchange(self, folder: Path, method: str, arguments: tuple[Any, ...]) -> None:
        assert self.process.stdin is not None and self.process.stdout is not None
        try:
            self.process.stdin.write(pickle.dumps((folder, method, arguments)))
            self.process.stdin.flush()
            error = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._stop()
            code = self.process.returncode
            error = FairNegError(f"the process that writes to it ended with code {code}")
        if error is not None:
            raise error

    def call(self, target: Target, method: str, *arguments: Any) -> None:
        """Call a method of a sweep's writer. If it fails, raise FairNegError or RejectedError."""
        folder = target.folder
        with self.lock:
            if method == "open" and self.process.poll() is not None and not self.is_closed:
                self._start()
            if folder not in self.with_writer:
                if method != "open":  # Its queue then opens it again.
                    raise FairNegError("the process that writes to it was replaced")
                self._exchange(folder, "__init__", tuple(target))
                self.with_writer.add(folder)
            self._exchange(folder, method, arguments)

    def _stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()

    def close(self) -> None:
        """End the process."""
        self.is_closed = True
        self._stop()


def _read_calls(calls: "queue.SimpleQueue[tuple[Path, str, tuple[Any, ...]]]") -> None:
    try:
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _serve() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Whatever a library prints must not reach the answers.
    calls: queue.SimpleQueue[tuple[Path, str, tuple[Any, ...]]] = queue.SimpleQueue()
    threading.Thread(target=_read_calls, args=(calls,), daemon=True).start()
    writers: dict[Path, MlflowWriter] = {}
    while True:
        folder, method, arguments = calls.get()
        writer = writers.setdefault(folder, MlflowWriter.__new__(MlflowWriter))
        answer = None
        try:
            getattr(writer, method)(*arguments)
        except Exception as error:
            kind = RejectedError if is_rejection(error) else FairNegError
            answer = kind(str(error) or type(error).__name__)
        answers.write(pickle.dumps(answer))


if __name__ == "__main__":
    _serve()
