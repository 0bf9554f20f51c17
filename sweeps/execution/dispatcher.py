"""Follow the runs in flight: start them, take their reports, retry them, and record their end."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fairneg.errors import FairNegError
from sweeps.cluster.resources import ResourceAllocator
from sweeps.execution.worker import Report
from sweeps.interrupts import raise_if_asked
from sweeps.search.coordinator import Coordinator
from sweeps.state.checkpoints import Checkpoints
from sweeps.state.records import DONE, FAILED, RunRecord
from sweeps.tracking.sync import StoreSync

# A lost worker is seldom the run's fault, and a divergence or a wrong setting would only recur.
_RETRIES = {"lost": 8, "other": 2, "gpu_memory": 0, "diverged": 0, "input": 0}
_ALIKE_TO_STOP = 4
_TICK_SECONDS = 0.5


@dataclass
class _Setbacks:
    faults: Counter[str] = field(default_factory=Counter)
    resources: dict[str, float] | None = None


class Dispatcher:
    """Stands between Ray Tune and the campaign. Only the driver's main thread calls it."""

    def __init__(
        self,
        coordinator: Coordinator,
        allocator: ResourceAllocator,
        sync: StoreSync,
        checkpoints: Checkpoints | None,
        notify: Callable[[str], None],
        show: Callable[["Dispatcher"], None],
    ) -> None:
        self.coordinator, self.allocator, self.sync = coordinator, allocator, sync
        self.checkpoints, self.notify, self.show = checkpoints, notify, show
        self.active_runs: dict[str, RunRecord] = {}
        self.setbacks: dict[str, _Setbacks] = {}
        self.first_failures: list[RunRecord] | None = []
        self.diverged = 0
        self.fatal: Exception | None = None
        self.ticked = 0.0

    @property
    def finished(self) -> bool:
        """Whether Tune may end."""
        return self.coordinator.finished

    @property
    def resources(self) -> dict[str, float]:
        """What a run asks for, unless it ran out of GPU memory."""
        return self.allocator.request

    def workers_to_keep(self) -> int:
        """How many idle workers may wait. None, while one would block a run with a larger share."""
        larger = any(setbacks.resources for setbacks in self.setbacks.values())
        return 0 if larger else self.allocator.slots

    def start(self, trial_id: str) -> dict[str, Any] | None:
        """The next job, if there is one and there is room for it."""
        run = self.coordinator.next_run() if len(self.active_runs) < self.allocator.slots else None
        if run is None:
            return None
        run.attempts += 1
        run.started = run.started or time.time()
        self.active_runs[trial_id] = run
        setbacks = self.setbacks.get(run.key, _Setbacks())
        return {
            "key": run.key,
            "stage": run.stage,
            "seed": run.seed,
            "settings": self.coordinator.trials[run.config].config.settings,
            "rungs": self.coordinator.rungs(run),
            "resources": setbacks.resources or self.resources,
        }

    def receive(self, trial_id: str, report: Report) -> None:
        """Take a worker's report. If the run is then no longer `flying`, its trial should stop."""
        run = self.active_runs.get(trial_id)
        if run is None:
            return
        for notice in report.notices:
            self.notify(notice)
        # A retried run reports again from its first epoch.
        before = int(report.rows[0]["epoch"]) - 1 if report.rows else len(run.history)
        run.history = run.history[:before] + report.rows
        run.epochs, run.seconds = len(run.history), run.seconds + report.seconds
        if report.worker:
            run.worker = report.worker | {"since": time.time() - report.seconds}
        if self.coordinator.prune(run, before):
            del self.active_runs[trial_id]
            return self._end(run, report)
        if report.result is None and report.error is None:
            self.sync.running(run, self.coordinator.trials[run.config])
            return
        del self.active_runs[trial_id]
        if report.result is not None:
            vars(run).update(report.result, state=DONE)
        elif self._retry(run, report):
            return
        else:
            run.state, run.error = FAILED, report.error
            self.notify(f"{run.config} failed on {run.stage} seed {run.seed}: {run.error}")
        self._end(run, report)

    def _retry(self, run: RunRecord, report: Report) -> bool:
        with suppress(OSError):  # The log is on the disk that may be full.
            print(f"{run.key}: {report.error}\n{report.trace}", file=sys.stderr)
        setbacks = self.setbacks.setdefault(run.key, _Setbacks())
        setbacks.faults[report.fault] += 1
        larger = self.allocator.larger(setbacks.resources or self.resources)
        if report.fault == "gpu_memory" and larger:
            setbacks.resources = larger
            self.notify(f"{run.config} ran out of GPU memory; retrying with {larger['GPU']:g} GPU.")
        elif setbacks.faults[report.fault] > _RETRIES[report.fault]:
            return False
        self.coordinator.retry(run)
        return True

    def _end(self, run: RunRecord, report: Report) -> None:
        run.ended = time.time()
        # Epochs from a checkpoint may have been reported to an earlier driver.
        run.seconds = max(run.seconds, sum(row["seconds"] for row in run.history))
        self.setbacks.pop(run.key, None)
        try:
            self.coordinator.record(run)
        except OSError as error:
            # Tune would take an exception here for a fault of the trial; `tick` raises it.
            self.fatal = error
            return
        self.sync.ended(run.key, self.coordinator.trials[run.config])
        if self.checkpoints is not None:
            self.checkpoints.remove(run.key)
        self._watch_first_runs(run, report)

    def _watch_first_runs(self, run: RunRecord, report: Report) -> None:
        """Stop if the first runs all fail alike. A divergence is a finding, and does not count."""
        failures = self.first_failures
        self.diverged += report.fault == "diverged"
        if failures is None or report.fault == "diverged":
            return
        kind = (run.error or "")[:25]
        if run.state != FAILED or (failures and (failures[0].error or "")[:25] != kind):
            self.first_failures = None
            return
        failures.append(run)
        nothing_worked = len(failures) + self.diverged == self.coordinator.runs_ended
        if nothing_worked and (len(failures) >= _ALIKE_TO_STOP or self.coordinator.finished):
            for failure in failures:
                self.coordinator.records.forget_run(failure.key)
            self.fatal = FairNegError(
                f"The first {len(failures)} runs all failed alike: {run.error}\n"
                "Fix the cause, and the same command runs them again. The traceback is in "
                f"{self.coordinator.records.folder / 'ray.log'}."
            )

    def tick(self) -> None:
        """Do the chores that are due, while the workers compute."""
        raise_if_asked()
        if self.fatal is not None:
            raise self.fatal
        if time.monotonic() - self.ticked < _TICK_SECONDS:
            return
        self.ticked = time.monotonic()
        self.coordinator.refill()
        self.allocator.refresh()
        self.sync.update(self.coordinator)
        self.show(self)
