"""Keep MLflow and Optuna's database in sync with the sweep's records."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from analysis.tracking.records import CONFIRM, DONE, RESPLIT, RUNNING, RunRecord, mean_metrics
from analysis.tracking.shared_view import result_tags
from analysis.tracking.sweep_format import SweepManifest
from sweeps.search.coordinator import Coordinator
from sweeps.search.proposer import Observation
from sweeps.search.trial import SearchTrial, pareto_front
from sweeps.tracking.mlflow_process import MlflowProcess, Target
from sweeps.tracking.mlflow_writer import ConfigView
from sweeps.tracking.optuna_writer import OptunaWriter
from sweeps.tracking.retry_queue import RetryQueue
from sweeps.tracking.uris import StoreUris

_IDLE_TIMEOUT_SECONDS = 30


def _distinct_ids(front: list[SearchTrial]) -> set[str]:
    """Return a front's ids, without the points that repeat their model or a tighter bound."""
    ids: dict[tuple[Any, ...], str] = {}
    for trial in front:  # A model comes before its points.
        values = (round(value, 9) for _, value in sorted((trial.valid or {}).items()))
        ids.setdefault((trial.config.label, trial.config.number, *values), trial.config.id)
    return set(ids.values())


class StoreSync:
    """Queues changed configs and runs for one background writer per store.

    MLflow gets results first, and curves only while no result waits.
    """

    def __init__(
        self,
        folder: Path,
        manifest: SweepManifest,
        coordinator: Coordinator,
        stores: StoreUris,
        mlflow: MlflowProcess,
    ) -> None:
        self.manifest, self.coordinator = manifest, coordinator
        proposers = {label: search.proposer for label, search in coordinator.searches.items()}
        self.mlflow, self.target = mlflow, Target(stores.tracking_uri, folder, manifest)
        self.optuna = OptunaWriter(stores.storage, manifest["name"], proposers)
        self.to_mlflow = RetryQueue("MLflow", stores.tracking_uri, self._task("open"))
        self.to_optuna = RetryQueue("Optuna's storage", stores.storage, self.optuna.open)
        self.queues = self.to_mlflow, self.to_optuna
        self.fronts: dict[str, set[str]] = {"on_front": set(), "on_method_front": set()}
        self.configs: dict[str, SearchTrial] = {}  # Trials and re-ranked points, by id.
        self.sent_point_runs: set[str] = set()
        self.dropped_writes = False
        self.n_sent_trials = dict.fromkeys(coordinator.searches, 0)
        for trial in coordinator.trials.values():
            for key in trial.runs:
                self.send_ended_run(key, trial)
        self.update()

    def _task(self, method: str, *arguments: Any) -> Callable[[], None]:
        return partial(self.mlflow.call, self.target, method, *arguments)

    def send_active_run(self, run: RunRecord, trial: SearchTrial) -> None:
        """Queue the new epochs of an active run."""
        self.to_mlflow.defer(run.key, self._task("write_run", trial.config, replace(run)))

    def send_ended_run(self, key: str, trial: SearchTrial) -> None:
        """Queue an ended run. Its record is read when written, so an outage costs no memory."""
        results, curves = (
            self._task("write_recorded_run", trial.config, key, curves) for curves in (False, True)
        )
        with self.to_mlflow.condition:  # One step, or an older task could set RUNNING again.
            self.to_mlflow.send(key, results)
            self.to_mlflow.defer(key, curves)

    def _send_point_runs(self, trial: SearchTrial) -> None:
        """Queue the runs of a trial's re-ranked points, behind the runs that trained the models."""
        for point in trial.points:
            for key in point.runs.keys() - self.sent_point_runs:
                self.to_mlflow.send(key, self._task("write_run", point.config, point.runs[key]))
            self.sent_point_runs.update(point.runs)

    def _update_fronts(self) -> set[str]:
        """Update the Pareto fronts, and return the ids of the configs that joined or left one."""
        method_fronts = self.coordinator.method_fronts()
        moved: set[str] = set()
        overall = pareto_front(method_fronts, self.coordinator.spec)
        for tag, trials in (("on_front", overall), ("on_method_front", method_fronts)):
            ids = _distinct_ids(trials)
            moved |= ids ^ self.fronts[tag]
            self.fronts[tag] = ids
        return moved

    def _view(self, trial: SearchTrial) -> ConfigView:
        confirmed = trial.ended_runs(CONFIRM)
        seeds = self.coordinator.searches[trial.config.label].seeds[CONFIRM]
        waiting = trial.confirming and len(confirmed) < len(seeds)
        complete = confirmed and not waiting and all(run.state == DONE for run in confirmed)
        test = mean_metrics([run.test for run in confirmed]) if complete else None
        flags = {tag: trial.config.id in ids for tag, ids in self.fronts.items()}
        flags["confirmed"] = bool(complete)
        flags["missed_bound"] = any(
            run.missed_bound for run in trial.runs.values() if run.stage != RESPLIT
        )
        return ConfigView(
            config=trial.config,
            state=trial.state,
            has_open_runs=waiting or trial.state == RUNNING,
            valid=trial.valid,
            test=test,
            tags=result_tags(self.manifest, trial.config.label, flags),
        )

    def update(self) -> None:
        """Queue the configs that have changed since the last call."""
        if not (trials := self.coordinator.changed.values()):
            return
        changed = {each.config.id: each for trial in trials for each in (trial, *trial.points)}
        self.configs |= changed
        for trial in trials:
            self._send_point_runs(trial)
        for config_id in sorted(changed.keys() | self._update_fronts()):
            # A config is shown as done only after its runs have arrived.
            view = self._view(self.configs[config_id])
            self.to_mlflow.send(config_id, self._task("write_config", view), last=True)
        self.coordinator.changed.clear()
        # Optuna cannot delete a trial, and the first runs' records are removed if they all fail
        # with the same error. So write to Optuna only once some run has succeeded.
        runs = (run for trial in self.coordinator.trials.values() for run in trial.runs.values())
        if any(run.state == DONE for run in runs):
            self._send_optuna_trials()

    def _send_optuna_trials(self) -> None:
        for label, search in self.coordinator.searches.items():
            for trial in search.trials[self.n_sent_trials[label] : search.n_settled]:
                observation = Observation(trial.config.point, trial.state, trial.valid)
                task = partial(self.optuna.write_config, trial.config, observation)
                self.to_optuna.send(trial.config.id, task)
            self.n_sent_trials[label] = search.n_settled

    @property
    def errors(self) -> dict[str, str]:
        """The last error of each store that is failing, by the store's name."""
        return {queue.name: error for queue in self.queues if (error := queue.last_error)}

    @property
    def rejections(self) -> dict[str, str]:
        """What each store has rejected and why, by the store's name."""
        return {queue.name: text for queue in self.queues if (text := queue.rejection)}

    @property
    def unsynced_stores(self) -> list[str]:
        """The names of the stores that have pending, rejected or dropped writes."""
        return [
            queue.name
            for queue in self.queues
            if queue.is_behind
            or queue.rejected
            or (self.dropped_writes and queue is self.to_mlflow)
        ]

    def finish(self) -> None:
        """Wait for the stores to catch up, for as long as they make progress."""
        self.update()
        self._send_optuna_trials()
        if self.coordinator.finished:
            self.to_mlflow.defer("finished", self._task("delete_unfinished"))
        for queue in self.queues:
            queue.drain(_IDLE_TIMEOUT_SECONDS)

    def close(self, stopped: bool) -> None:
        """Stop the queues. If the sweep was `stopped`, first try to mark open runs as KILLED."""
        if stopped:
            self.to_mlflow.drain(idle_timeout=1, timeout=1.5)
            self.dropped_writes = self.to_mlflow.clear()
            self.to_mlflow.send("stopped", self._task("mark_stopped"))
            self.to_mlflow.drain(idle_timeout=1.5, timeout=1.5)
        for queue in self.queues:
            queue.close()
