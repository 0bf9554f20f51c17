"""Track the active runs: start them, receive their reports, retry them and record their end."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

from analysis.tracking.records import DONE, FAILED, RunRecord
from sweeps.cluster.gpu_memory import devices_for
from sweeps.cluster.resources import Amounts, ResourceAllocator
from sweeps.execution.active_sweep import ActiveSweep
from sweeps.execution.placement import CPU, GPU, Assignment, DevicePlacer
from sweeps.execution.worker import Job, Report, device_of
from sweeps.interrupts import raise_if_asked

# Retries by kind of error. A run seldom causes the loss of its worker, whereas a divergence or a
# wrong setting would only recur.
_RETRIES = {"lost": 8, "device": 5, "other": 2, "gpu_memory": 0, "diverged": 0, "input": 0}
# A GPU, or a node without one, gets no more runs after this many device errors in a row.
_DEVICE_FAILURES = 3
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
    """Connects Ray Tune to the sweeps' coordinators. Only the driver's main thread calls it.

    Attributes:
        sweeps: The sweeps that share the workers. A free worker goes to the first that has a run.
        active_runs: Each trial's sweep and run, by Tune's trial id.
        parked: The trials that only occupy a barred GPU, so that Ray gives it to no run.
    """

    def __init__(
        self,
        sweeps: Sequence[ActiveSweep],
        allocator: ResourceAllocator,
        notify: Callable[[str], None],
        show: Callable[["Dispatcher"], None],
    ) -> None:
        self.sweeps, self.allocator, self.notify, self.show = sweeps, allocator, notify, show
        self.active_runs: dict[str, tuple[ActiveSweep, RunRecord]] = {}
        self.parked: set[str] = set()
        self.placer = DevicePlacer(allocator)
        self.retry_states: dict[tuple[str, str], _RetryState] = {}
        self.device_failures, self.used_nodes = Counter[tuple[str, str]](), set[str]()
        self.fatal_error: Exception | None = None
        self.last_tick = 0.0

    @property
    def finished(self) -> bool:
        """Whether no sweep has anything left to run."""
        return all(sweep.has_ended for sweep in self.sweeps)

    def _open_sweeps(self) -> list[ActiveSweep]:
        return [sweep for sweep in self.sweeps if not sweep.has_ended]

    def workers_to_keep(self) -> list[tuple[Amounts, int]]:
        """Return how many idle workers to keep, by request: 0 while they block a larger one."""
        allocator = self.allocator
        larger = any(state.resources for state in self.retry_states.values())
        counts = [(allocator.request, allocator.slots - allocator.gpu_slots)]
        if allocator.gpu_share:
            counts.append((allocator.gpu_share, allocator.gpu_slots))
        return [(request, 0 if larger else count) for request, count in counts]

    def _next_run(self) -> tuple[ActiveSweep, RunRecord] | None:
        for is_spare, sweep in product((False, True), self._open_sweeps()):
            if run := sweep.coordinator.spare_run() if is_spare else sweep.coordinator.next_run():
                return sweep, run
        return None

    def start(self, trial_id: str) -> Job | None:
        """Return the next run as a Tune trial config, or None if no run or no slot is available."""
        taken = len(self.active_runs) + min(len(self.parked), self.allocator.slots - 1)
        found = self._next_run() if taken < self.allocator.slots else None
        if found is None and not self.active_runs:  # Tune would now sleep for a whole second.
            for sweep in self._open_sweeps()[:1]:
                sweep.coordinator.strategy.await_proposals(seconds=5)
            found = self._next_run()
        if found is None:
            return None
        sweep, run = self.active_runs[trial_id] = found
        run.attempts += 1
        run.started = run.started or time.time()
        retry = self.retry_states.get((sweep.name, run.key), _RetryState())
        settings = sweep.coordinator.trials[run.config].config.settings
        placed = self.placer.assign(trial_id, settings, retry.resources, retry.cpu_only, sweep.name)
        if placed.device and settings.get("device") == "auto":
            settings = settings | {"device": placed.device}
        return {
            "sweep": sweep.name,
            "key": run.key,
            "stage": run.stage,
            "seed": run.seed,
            "settings": settings,
            "rungs": sweep.coordinator.rungs(run),
            "report_seconds": report_seconds(self.allocator.slots),
            "reranking": sweep.coordinator.reranking_job(run),
            "resources": placed.resources,
            "barred_gpus": [] if placed.device == CPU else sorted(self.allocator.barred_gpus),
        }

    def withdraw(self, trial_id: str) -> None:
        """Put a run back in the queue, to be placed anew. Its trial should stop."""
        del self.placer.active[trial_id]
        sweep, run = self.active_runs.pop(trial_id)
        sweep.coordinator.retry(run)

    def _park(self, trial_id: str, report: Report) -> None:
        """Give a trial's run to another, and keep the trial for as long as its GPU is barred."""
        if trial_id in self.active_runs:
            self.active_runs[trial_id][1].attempts -= 1
            resources = self.placer.active[trial_id].resources
            self.withdraw(trial_id)
            self.placer.active[trial_id] = Assignment(None, resources, None)
            self.parked.add(trial_id)
        if self.finished or report.parked_on not in self.allocator.barred_gpus:
            self.parked.remove(trial_id)
            del self.placer.active[trial_id]

    def _moves(self, trial_id: str, sweep: ActiveSweep, run: RunRecord) -> bool:
        """Return whether the run is to start again on a faster device."""
        settings = sweep.coordinator.trials[run.config].config.settings
        state = self.retry_states.get((sweep.name, run.key), _RetryState())
        if state.has_moved or state.cpu_only or len(devices_for(settings)) == 1:
            return False
        if self.placer.should_move(trial_id, run.epochs, settings["epochs"]):
            self.retry_states[sweep.name, run.key], state.has_moved = state, True
        return state.has_moved

    def _warn(self, sweep: ActiveSweep, run: RunRecord, report: Report) -> None:
        for warning in report.warnings:
            self.notify(warning)
        for kind in report.reranking_warnings.keys() - sweep.warning_kinds:
            sweep.warning_kinds.add(kind)
            warning = report.reranking_warnings[kind]
            self.notify(sweep.named(f"{run.config}: {warning} Others may be affected too."))

    def receive(self, trial_id: str, report: Report) -> None:
        """Process a worker's report. The trial should stop unless it is then active or parked."""
        if report.parked_on or trial_id in self.parked:
            return self._park(trial_id, report)
        if trial_id not in self.active_runs:
            return
        sweep, run = self.active_runs[trial_id]
        if sweep.error is not None:
            return self.withdraw(trial_id)
        self._warn(sweep, run, report)
        # A retried run reports again from its first epoch.
        known_epochs = int(report.rows[0]["epoch"]) - 1 if report.rows else len(run.history)
        run.history = run.history[:known_epochs] + report.rows
        run.epochs, run.seconds = len(run.history), run.seconds + report.seconds
        if report.worker:
            run.worker = report.worker | {"since": time.time() - report.seconds}
            self.used_nodes.add(report.worker.get("node", ""))
        self.placer.observe(trial_id, report.timed_epochs)
        is_pruned = sweep.coordinator.prune(run, known_epochs)
        if not is_pruned and report.result is None and report.error is None:
            if self._moves(trial_id, sweep, run):
                return self.withdraw(trial_id)
            return sweep.sync.send_active_run(run, sweep.coordinator.trials[run.config])
        del self.active_runs[trial_id]
        placed = self.placer.active.pop(trial_id)
        if is_pruned:
            return self._end(sweep, run)
        self._watch_device(run, report, placed)
        if report.result is not None:
            vars(run).update(report.result, state=DONE)
        elif self._retry(sweep, run, report, placed):
            return
        else:
            run.state, run.error, run.error_kind = FAILED, report.error, report.error_kind
            where = f"{run.stage} seed {run.seed}"
            self.notify(sweep.named(f"{run.config} failed on {where}: {run.error}"))
        self._end(sweep, run)

    def _watch_device(self, run: RunRecord, report: Report, placed: Assignment) -> None:
        """Count a device's errors since its last success, and bar it if they go on."""
        device = device_of(run.worker)
        if report.result is not None and placed.device != CPU:
            self.device_failures.pop(device, None)
        elif report.error_kind == "device":
            self.device_failures[device] += 1
            if self.device_failures[device] >= _DEVICE_FAILURES:
                self.allocator.bar(*device, f"{_DEVICE_FAILURES} runs in a row had {report.error}")

    def _retry(
        self, sweep: ActiveSweep, run: RunRecord, report: Report, placed: Assignment
    ) -> bool:
        """Queue a failed run again if its error allows a retry, and return whether it did."""
        with suppress(OSError):  # The log is on the disk that may be full.
            print(sweep.named(f"{run.key}: {report.error}\n{report.trace}"), file=sys.stderr)
        retry_state = self.retry_states.setdefault((sweep.name, run.key), _RetryState())
        retry_state.error_counts[report.error_kind] += 1
        larger, config = self.allocator.larger(placed.resources), sweep.named(run.config)
        if report.error_kind == "gpu_memory" and larger:
            retry_state.resources = larger
            self.notify(f"{config} ran out of GPU memory; retrying with {larger['GPU']:g} GPU.")
        elif report.error_kind in ("gpu_memory", "device") and placed.device == GPU:
            retry_state.resources, retry_state.cpu_only = None, True
            self.notify(f"{config} goes on with a CPU, after {report.error}")
        elif retry_state.error_counts[report.error_kind] > _RETRIES[report.error_kind]:
            return False
        sweep.coordinator.retry(run)
        return True

    def _end(self, sweep: ActiveSweep, run: RunRecord) -> None:
        self.retry_states.pop((sweep.name, run.key), None)
        try:
            sweep.record(run)
        except OSError as error:
            # Tune would treat an exception here as the trial's failure, so `tick` raises it.
            self.fatal_error = error
        if sweep.error is not None and self._open_sweeps():
            self.notify(f"{sweep.name} is stopped, as its first runs failed. The others go on.")

    def tick(self) -> None:
        """Raise any pending interrupt or fatal error, then do the periodic work that is due."""
        raise_if_asked()
        if self.fatal_error is not None:
            raise self.fatal_error
        if time.monotonic() - self.last_tick < _TICK_SECONDS:
            return
        self.last_tick = time.monotonic()
        self.allocator.refresh()
        for sweep in (each for each in self.sweeps if each.error is None):
            sweep.coordinator.refill()
            sweep.sync.update()
        self.show(self)
