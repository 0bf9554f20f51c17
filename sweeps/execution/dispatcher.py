"""Track the active runs: start them, receive their reports, retry them and record their end."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from analysis.tracking.records import DONE, FAILED, RunRecord
from fairneg.errors import FairNegError
from sweeps.cluster.gpu_memory import devices_for
from sweeps.cluster.resources import Amounts, ResourceAllocator
from sweeps.execution.placement import CPU, GPU, Assignment, DevicePlacer
from sweeps.execution.worker import Job, Report
from sweeps.interrupts import raise_if_asked
from sweeps.search.coordinator import Coordinator
from sweeps.state.checkpoints import Checkpoints
from sweeps.tracking.sync import StoreSync

# Retries by kind of error. A run seldom causes the loss of its worker, whereas a divergence or a
# wrong setting would only recur.
_RETRIES = {"lost": 8, "device": 5, "other": 2, "gpu_memory": 0, "diverged": 0, "input": 0}
# The sweep stops if this many of its first runs fail with the same error, and none succeeds.
_FAIL_FAST_RUNS = 4
# A node gets no more runs after this many device errors in a row.
_NODE_FAILURES = 3
_TICK_SECONDS = 0.5


def report_seconds(workers: int) -> float:
    """Return the seconds between a run's timed reports: all workers send at most 32 a second."""
    return max(2.0, workers / 32)


@dataclass
class _RetryState:
    """What a run's next attempt needs to know of the earlier ones.

    Attributes:
        error_counts: Its errors by kind.
        resources: Its larger request, if it ran out of GPU memory.
        cpu_only: Whether it has failed on a GPU for good.
        has_moved: Whether it has started again on a faster device, which it does only once.
    """

    error_counts: Counter[str] = field(default_factory=Counter)
    resources: Amounts | None = None
    cpu_only: bool = False
    has_moved: bool = False


class Dispatcher:
    """Connects Ray Tune to the search coordinator. Only the driver's main thread calls it."""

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
        self.placer = DevicePlacer(allocator)
        self.retry_states: dict[str, _RetryState] = {}
        self.first_failures: list[RunRecord] | None = []
        self.reranking_warning_kinds: set[str] = set()
        self.diverged, self.node_failures = 0, Counter[str]()
        self.fatal_error: Exception | None = None
        self.last_tick = 0.0

    def workers_to_keep(self) -> list[tuple[Amounts, int]]:
        """Return how many idle workers to keep, by request: 0 while they block a larger one."""
        allocator = self.allocator
        larger = any(state.resources for state in self.retry_states.values())
        counts = [(allocator.request, allocator.slots - allocator.gpu_slots)]
        if allocator.gpu_share:
            counts.append((allocator.gpu_share, allocator.gpu_slots))
        return [(request, 0 if larger else count) for request, count in counts]

    def start(self, trial_id: str) -> Job | None:
        """Return the next run as a Tune trial config, or None if no run or no slot is available."""
        run = self.coordinator.next_run() if len(self.active_runs) < self.allocator.slots else None
        if run is None and not self.active_runs:  # Tune would now sleep for a whole second.
            self.coordinator.strategy.await_proposals(seconds=5)
            run = self.coordinator.next_run()
        if run is None:
            return None
        run.attempts += 1
        run.started = run.started or time.time()
        self.active_runs[trial_id] = run
        retry_state = self.retry_states.get(run.key, _RetryState())
        settings = self.coordinator.trials[run.config].config.settings
        placed = self.placer.assign(trial_id, settings, retry_state.resources, retry_state.cpu_only)
        if placed.device and settings.get("device") == "auto":
            settings = settings | {"device": placed.device}
        return {
            "key": run.key,
            "stage": run.stage,
            "seed": run.seed,
            "settings": settings,
            "rungs": self.coordinator.rungs(run),
            "report_seconds": report_seconds(self.allocator.slots),
            "reranking": self.coordinator.reranking_job(run),
            "resources": placed.resources,
        }

    def withdraw(self, trial_id: str) -> None:
        """Put a run back in the queue, to be placed anew. Its trial should stop."""
        del self.placer.active[trial_id]
        self.coordinator.retry(self.active_runs.pop(trial_id))

    def _moves(self, trial_id: str, run: RunRecord) -> bool:
        """Return whether the run is to start again on a faster device."""
        settings = self.coordinator.trials[run.config].config.settings
        state = self.retry_states.get(run.key, _RetryState())
        if state.has_moved or state.cpu_only or len(devices_for(settings)) == 1:
            return False
        if self.placer.should_move(trial_id, run.epochs, settings["epochs"]):
            self.retry_states[run.key], state.has_moved = state, True
        return state.has_moved

    def receive(self, trial_id: str, report: Report) -> None:
        """Process a worker's report. The trial should stop if it then leaves `active_runs`."""
        run = self.active_runs.get(trial_id)
        if run is None:
            return
        for warning in report.warnings:
            self.notify(warning)
        for kind in report.reranking_warnings.keys() - self.reranking_warning_kinds:
            self.reranking_warning_kinds.add(kind)
            self.notify(
                f"{run.config}: {report.reranking_warnings[kind]} Others may be affected too."
            )
        # A retried run reports again from its first epoch.
        known_epochs = int(report.rows[0]["epoch"]) - 1 if report.rows else len(run.history)
        run.history = run.history[:known_epochs] + report.rows
        run.epochs, run.seconds = len(run.history), run.seconds + report.seconds
        if report.worker:
            run.worker = report.worker | {"since": time.time() - report.seconds}
        self.placer.observe(trial_id, report.timed_epochs)
        is_pruned = self.coordinator.prune(run, known_epochs)
        if not is_pruned and report.result is None and report.error is None:
            if self._moves(trial_id, run):
                return self.withdraw(trial_id)
            return self.sync.send_active_run(run, self.coordinator.trials[run.config])
        del self.active_runs[trial_id]
        placed = self.placer.active.pop(trial_id)
        if is_pruned:
            return self._end(run, report)
        self._watch_node(run, report, placed)
        if report.result is not None:
            vars(run).update(report.result, state=DONE)
        elif self._retry(run, report, placed):
            return
        else:
            run.state, run.error, run.error_kind = FAILED, report.error, report.error_kind
            self.notify(f"{run.config} failed on {run.stage} seed {run.seed}: {run.error}")
        self._end(run, report)

    def _watch_node(self, run: RunRecord, report: Report, placed: Assignment) -> None:
        """Count a node's device errors since its last success, and bar it if they go on."""
        node = run.worker.get("node", "")
        if report.result is not None and placed.device != CPU:
            self.node_failures.pop(node, None)
        elif report.error_kind == "device":
            self.node_failures[node] += 1
            if self.node_failures[node] >= _NODE_FAILURES:
                self.allocator.bar(node, f"{_NODE_FAILURES} runs in a row had {report.error}")

    def _retry(self, run: RunRecord, report: Report, placed: Assignment) -> bool:
        """Queue a failed run again if its error allows a retry, and return whether it did."""
        with suppress(OSError):  # The log is on the disk that may be full.
            print(f"{run.key}: {report.error}\n{report.trace}", file=sys.stderr)
        retry_state = self.retry_states.setdefault(run.key, _RetryState())
        retry_state.error_counts[report.error_kind] += 1
        larger = self.allocator.larger(placed.resources)
        if report.error_kind == "gpu_memory" and larger:
            retry_state.resources = larger
            self.notify(f"{run.config} ran out of GPU memory; retrying with {larger['GPU']:g} GPU.")
        elif report.error_kind in ("gpu_memory", "device") and placed.device == GPU:
            retry_state.resources, retry_state.cpu_only = None, True
            self.notify(f"{run.config} goes on with a CPU, after {report.error}")
        elif retry_state.error_counts[report.error_kind] > _RETRIES[report.error_kind]:
            return False
        self.coordinator.retry(run)
        return True

    def _end(self, run: RunRecord, report: Report) -> None:
        run.ended = time.time()
        # Epochs from a checkpoint may have been reported to an earlier driver.
        run.seconds = max(run.seconds, sum(row["seconds"] for row in run.history))
        self.retry_states.pop(run.key, None)
        try:
            self.coordinator.record(run)
        except OSError as error:
            # Tune would treat an exception here as the trial's failure, so `tick` raises it.
            self.fatal_error = error
            return
        self.sync.send_ended_run(run.key, self.coordinator.trials[run.config])
        if self.checkpoints is not None:
            self.checkpoints.remove_later(run.key)
        self._fail_fast(run, report)

    def _fail_fast(self, run: RunRecord, report: Report) -> None:
        """Stop the sweep if its first runs all fail with the same error.

        A divergence is a valid result of the search, so it does not count.
        """
        failures = self.first_failures
        self.diverged += report.error_kind == "diverged"
        if failures is None or report.error_kind == "diverged":
            return
        error_prefix = (run.error or "")[:25]
        if run.state != FAILED or (failures and (failures[0].error or "")[:25] != error_prefix):
            self.first_failures = None
            return
        failures.append(run)
        nothing_worked = len(failures) + self.diverged == self.coordinator.runs_ended
        if nothing_worked and (len(failures) >= _FAIL_FAST_RUNS or self.coordinator.finished):
            for failure in failures:
                self.coordinator.records.forget_run(failure.key)
            self.fatal_error = FairNegError(
                f"The first {len(failures)} runs all failed alike: {run.error}\n"
                "Fix the cause, and the same command runs them again. The traceback is in "
                f"{self.coordinator.records.folder / 'ray.log'}."
            )

    def tick(self) -> None:
        """Raise any pending interrupt or fatal error, then do the periodic work that is due."""
        raise_if_asked()
        if self.fatal_error is not None:
            raise self.fatal_error
        if time.monotonic() - self.last_tick < _TICK_SECONDS:
            return
        self.last_tick = time.monotonic()
        self.coordinator.refill()
        self.allocator.refresh()
        self.sync.update()
        self.show(self)
