"""Follow the runs in flight: start them, take their reports, retry them, and record their end."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fairneg.errors import FairNegError
from sweeps.cluster.resources import Shares
from sweeps.execution.worker import Report
from sweeps.interrupts import raise_if_asked
from sweeps.search.coordinator import Campaign
from sweeps.state.checkpoints import Checkpoints
from sweeps.state.records import DONE, FAILED, RunRecord
from sweeps.tracking.sync import Copies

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
        campaign: Campaign,
        shares: Shares,
        copies: Copies,
        checkpoints: Checkpoints | None,
        notify: Callable[[str], None],
        show: Callable[["Dispatcher"], None],
    ) -> None:
        self.campaign, self.shares, self.copies = campaign, shares, copies
        self.checkpoints, self.notify, self.show = checkpoints, notify, show
        self.flying: dict[str, RunRecord] = {}
        self.setbacks: dict[str, _Setbacks] = {}
        self.first_failures: list[RunRecord] | None = []
        self.diverged = 0
        self.fatal: Exception | None = None
        self.ticked = 0.0

    @property
    def finished(self) -> bool:
        """Whether Tune may end."""
        return self.campaign.finished

    @property
    def resources(self) -> dict[str, float]:
        """What a run asks for, unless it ran out of GPU memory."""
        return self.shares.request

    def workers_to_keep(self) -> int:
        """How many idle workers may wait. None, while one would block a run with a larger share."""
        larger = any(setbacks.resources for setbacks in self.setbacks.values())
        return 0 if larger else self.shares.slots

    def start(self, trial_id: str) -> dict[str, Any] | None:
        """The next job, if there is one and there is room for it."""
        run = self.campaign.next_run() if len(self.flying) < self.shares.slots else None
        if run is None:
            return None
        run.attempts += 1
        run.started = run.started or time.time()
        self.flying[trial_id] = run
        setbacks = self.setbacks.get(run.key, _Setbacks())
        return {
            "key": run.key,
            "stage": run.stage,
            "seed": run.seed,
            "settings": self.campaign.entries[run.config].config.settings,
            "rungs": self.campaign.rungs(run),
            "resources": setbacks.resources or self.resources,
        }

    def receive(self, trial_id: str, report: Report) -> None:
        """Take a worker's report. If the run is then no longer `flying`, its trial should stop."""
        run = self.flying.get(trial_id)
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
        if self.campaign.prune(run, before):
            del self.flying[trial_id]
            return self._end(run, report)
        if report.result is None and report.error is None:
            self.copies.running(run, self.campaign.entries[run.config])
            return
        del self.flying[trial_id]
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
        larger = self.shares.larger(setbacks.resources or self.resources)
        if report.fault == "gpu_memory" and larger:
            setbacks.resources = larger
            self.notify(f"{run.config} ran out of GPU memory; retrying with {larger['GPU']:g} GPU.")
        elif setbacks.faults[report.fault] > _RETRIES[report.fault]:
            return False
        self.campaign.retry(run)
        return True

    def _end(self, run: RunRecord, report: Report) -> None:
        run.ended = time.time()
        # Epochs from a checkpoint may have been reported to an earlier driver.
        run.seconds = max(run.seconds, sum(row["seconds"] for row in run.history))
        self.setbacks.pop(run.key, None)
        try:
            self.campaign.record(run)
        except OSError as error:
            # Tune would take an exception here for a fault of the trial; `tick` raises it.
            self.fatal = error
            return
        self.copies.ended(run.key, self.campaign.entries[run.config])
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
        nothing_worked = len(failures) + self.diverged == self.campaign.runs_ended
        if nothing_worked and (len(failures) >= _ALIKE_TO_STOP or self.campaign.finished):
            for failure in failures:
                self.campaign.ledger.forget_run(failure.key)
            self.fatal = FairNegError(
                f"The first {len(failures)} runs all failed alike: {run.error}\n"
                "Fix the cause, and the same command runs them again. The traceback is in "
                f"{self.campaign.ledger.folder / 'ray.log'}."
            )

    def tick(self) -> None:
        """Do the chores that are due, while the workers compute."""
        raise_if_asked()
        if self.fatal is not None:
            raise self.fatal
        if time.monotonic() - self.ticked < _TICK_SECONDS:
            return
        self.ticked = time.monotonic()
        self.campaign.refill()
        self.shares.refresh()
        self.copies.update(self.campaign)
        self.show(self)
