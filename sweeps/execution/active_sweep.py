"""One of the sweeps that share the workers: record its runs, and stop it if they all fail."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from analysis.tracking.records import FAILED, RunRecord
from sweeps.search.coordinator import Coordinator
from sweeps.state.checkpoints import Checkpoints
from sweeps.tracking.sync import StoreSync

# A sweep stops if this many of its first runs fail with the same error, and none succeeds.
_FAIL_FAST_RUNS = 4


@dataclass(eq=False)
class ActiveSweep:
    """A sweep that is being run.

    Attributes:
        name: Its data set's name in a study, or "" for a single sweep.
        log: The file that gets the workers' tracebacks.
        error: Why it was stopped, if it was. Any other sweeps go on.
        warning_kinds: The kinds of re-ranking's warnings that were shown.
    """

    coordinator: Coordinator
    sync: StoreSync
    name: str = ""
    log: Path = Path("ray.log")
    checkpoints: Checkpoints | None = None
    error: str | None = None
    warning_kinds: set[str] = field(default_factory=set)
    _first_failures: list[RunRecord] | None = field(default_factory=list)
    _diverged: int = 0

    @property
    def has_ended(self) -> bool:
        return self.error is not None or self.coordinator.finished

    def named(self, message: str) -> str:
        """Return a message with the data set's name in front, if it has one."""
        return f"{self.name}: {message}" if self.name else message

    def record(self, run: RunRecord) -> None:
        """Store a run that has just ended, and pass it on to the stores."""
        run.ended = time.time()
        # Epochs from a checkpoint may have been reported to an earlier driver.
        run.seconds = max(run.seconds, sum(row["seconds"] for row in run.history))
        self.coordinator.record(run)
        self.sync.send_ended_run(run.key, self.coordinator.trials[run.config])
        if self.checkpoints is not None:
            self.checkpoints.remove_later(run.key)
        self._fail_fast(run)

    def _fail_fast(self, run: RunRecord) -> None:
        """Set `error` if the first runs all fail with the same one.

        A divergence is a valid result of the search, so it does not count.
        """
        failures = self._first_failures
        self._diverged += run.error_kind == "diverged"
        if failures is None or run.error_kind == "diverged":
            return
        error_prefix = (run.error or "")[:25]
        if run.state != FAILED or (failures and (failures[0].error or "")[:25] != error_prefix):
            self._first_failures = None
            return
        failures.append(run)
        nothing_worked = len(failures) + self._diverged == self.coordinator.runs_ended
        if nothing_worked and (len(failures) >= _FAIL_FAST_RUNS or self.coordinator.finished):
            for failure in failures:
                self.coordinator.records.forget_run(failure.key)
            self.error = (
                f"The first {len(failures)} runs all failed alike: {run.error}\n"
                "Fix the cause, and the same command runs them again. The traceback is in "
                f"{self.log}."
            )
