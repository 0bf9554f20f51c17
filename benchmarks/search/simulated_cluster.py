"""Run the real search on simulated workers, with a simulated clock.

Workers report as real ones do, and wait until the driver has handled the report. The driver handles
one thing at a time. Its time is what the coordinator really takes, plus a measured cost of Ray
Tune. Proposals take the time that the sampler really takes.
"""

import heapq
import itertools
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from analysis.pareto import costs_of, hypervolume
from analysis.tracking.records import DONE, RunRecord
from benchmarks.search.interpolated_curves import InterpolatedCurves
from benchmarks.search.replay import OBJECTIVES, NullRecordStore
from search_spaces import load_spec, plan_arms
from sweeps.execution.dispatcher import report_seconds
from sweeps.search.coordinator import Coordinator
from sweeps.search.strategies import fit_strategy


@dataclass(frozen=True)
class Costs:
    """Seconds: of a mean run that is not pruned, and of the driver for each run and report."""

    run: float
    driver_per_run: float
    driver_per_report: float


class SimulatedCluster(Executor):
    """One search. As an executor, it stands for the thread that makes proposals.

    Attributes:
        now: The simulated time, in seconds.
        busy: The worker-seconds spent training.
        proposing: The seconds spent on proposals in the background.
        volume: The hypervolume of the finished configs.
    """

    def __init__(
        self, spec: dict[str, Any], curves: InterpolatedCurves, workers: int, costs: Costs
    ) -> None:
        loaded, self.curves, self.costs, self.idle = load_spec(spec), curves, costs, workers
        arms, self.epoch_seconds = plan_arms(loaded), costs.run / curves.mean_epochs
        self.coordinator = Coordinator(loaded, arms, NullRecordStore(Path("/nonexistent")))
        self.workers, budgets = workers, [arm.budget for arm in arms]
        self.coordinator.strategy = fit_strategy(
            self.coordinator.strategy, loaded, budgets, workers, self
        )
        self.events: list[tuple[float, int, Callable[[], object]]] = []
        self.order = itertools.count()
        self.now = self.busy = self.proposing = self.volume = 0.0

    def _at(self, moment: float, action: Callable[[], object]) -> None:
        heapq.heappush(self.events, (moment, next(self.order), action))

    def submit(self, function: Any, /, *arguments: Any, **_: Any) -> Future:
        future, began = Future[Any](), time.process_time()
        result, seconds = function(*arguments), time.process_time() - began
        self.proposing += seconds
        self._at(self.now + seconds, partial(future.set_result, result))
        return future

    def _on_driver(self, action: Callable[[], Any]) -> Any:
        """Run `action`, and advance the clock by its time, without that of background proposals."""
        began = time.process_time() - self.proposing
        result = action()
        self.now += time.process_time() - self.proposing - began
        return result

    def _train(self, run: RunRecord, rows: list[dict[str, float]]) -> None:
        later_rungs = [rung for rung in self.coordinator.rungs(run) if rung > run.epochs]
        due = run.epochs + int(report_seconds(self.workers) // self.epoch_seconds) + 1
        epochs = min(due, len(rows), *later_rungs[:1])
        seconds = (epochs - run.epochs) * self.epoch_seconds
        self.busy += seconds
        self._at(self.now + seconds, partial(self._report, run, rows, epochs))

    def _report(self, run: RunRecord, rows: list[dict[str, float]], epochs: int) -> None:
        known, run.history, run.epochs = run.epochs, rows[:epochs], epochs
        self.now += self.costs.driver_per_report
        if not self._on_driver(partial(self.coordinator.prune, run, known)):
            if epochs < len(rows):
                return self._train(run, rows)
            run.state, run.valid = DONE, max(rows, key=lambda row: row["f1_at_20"])
        self._on_driver(partial(self.coordinator.record, run))
        self.idle += 1
        if self.coordinator.trials[run.config].state == DONE:
            front = costs_of([trial.valid or {} for trial in self.coordinator.front()], OBJECTIVES)
            self.volume = hypervolume(front, self.curves.reference)

    def run_until(self, should_stop: Callable[["SimulatedCluster"], bool]) -> None:
        """Run the search to its end, or until `should_stop` is true."""
        while not (self.coordinator.finished or should_stop(self)):
            while self.idle and (run := self._on_driver(self.coordinator.next_run)):
                self.idle -= 1
                self.now += self.costs.driver_per_run
                point = self.coordinator.trials[run.config].config.point
                self._train(run, self.curves.history(point, run.seed))
            moment, _, action = heapq.heappop(self.events)
            self.now = max(self.now, moment)
            action()
