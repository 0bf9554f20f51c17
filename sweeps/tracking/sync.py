"""Keep MLflow and Optuna's database in step with the ledger."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sweeps.search.coordinator import Coordinator
from sweeps.search.method_search import SearchTrial
from sweeps.search.proposer import Observation
from sweeps.state.records import CONFIRM, DONE, RUNNING, RunRecord, mean_metrics
from sweeps.tracking.mlflow_writer import ConfigView, MlflowWriter
from sweeps.tracking.optuna_writer import OptunaWriter
from sweeps.tracking.retry_queue import RetryQueue
from sweeps.tracking.uris import StoreUris

_PATIENCE = 30


class StoreSync:
    """Queues what has changed, for a thread per store to deliver."""

    def __init__(
        self, folder: Path, manifest: dict[str, Any], coordinator: Coordinator, stores: StoreUris
    ) -> None:
        self.coordinator, self.records = coordinator, coordinator.records
        proposers = {label: search.proposer for label, search in coordinator.searches.items()}
        self.mlflow = MlflowWriter(stores.tracking_uri, folder, manifest)
        self.optuna = OptunaWriter(stores.storage, manifest["name"], proposers)
        self.to_mlflow = RetryQueue("MLflow", stores.tracking_uri, self.mlflow.open)
        self.to_optuna = RetryQueue("Optuna's storage", stores.storage, self.optuna.open)
        self.queues = self.to_mlflow, self.to_optuna
        self.fronts: dict[str, set[str]] = {"on_front": set(), "on_method_front": set()}
        self.dropped = False
        self.copied = dict.fromkeys(coordinator.searches, 0)
        for trial in coordinator.trials.values():
            for key in trial.runs:
                self.ended(key, trial)
        self.update(coordinator)

    def running(self, run: RunRecord, trial: SearchTrial) -> None:
        """Extend a live run's curves."""
        self.to_mlflow.send(run.key, partial(self.mlflow.write_run, trial.config, replace(run)))

    def ended(self, key: str, trial: SearchTrial) -> None:
        """Copy an ended run. It is read when its turn comes, so an outage costs no memory."""
        self.to_mlflow.send(key, partial(self._copy_ended, key, trial))

    def _copy_ended(self, key: str, trial: SearchTrial) -> None:
        try:
            run = self.records.run(key)
        except FileNotFoundError:  # Forgotten meanwhile, to be run again at the next start.
            return
        self.mlflow.write_run(trial.config, run)

    def _move_fronts(self, coordinator: Coordinator) -> set[str]:
        """Update the fronts, and return the configs that joined or left one."""
        own = [
            e for search in coordinator.searches.values() for e in coordinator.front(search.trials)
        ]
        moved: set[str] = set()
        for tag, trials in {"on_front": coordinator.front(own), "on_method_front": own}.items():
            ids = {trial.config.id for trial in trials}
            moved |= ids ^ self.fronts[tag]
            self.fronts[tag] = ids
        return moved

    def _view(self, trial: SearchTrial, coordinator: Coordinator) -> ConfigView:
        confirmed = trial.ended(CONFIRM)
        waiting = trial.confirming and len(confirmed) < coordinator.spec.confirm_seeds
        complete = confirmed and not waiting and all(run.state == DONE for run in confirmed)
        test = mean_metrics([run.test for run in confirmed]) if complete else None
        flags = {tag: trial.config.id in ids for tag, ids in self.fronts.items()}
        flags |= {"is_default": trial.config.is_default, "confirmed": bool(complete)}
        flags["is_baseline"] = trial.config.is_baseline
        tags = {tag: str(value).lower() for tag, value in flags.items()}
        busy = waiting or trial.state == RUNNING
        return ConfigView(trial.config, trial.state, busy, trial.valid, test, tags)

    def update(self, coordinator: Coordinator) -> None:
        """Copy the configs that have changed since the last call."""
        if not coordinator.changed:
            return
        for id_ in sorted(coordinator.changed.keys() | self._move_fronts(coordinator)):
            # A config is shown as done only after its runs have arrived.
            view = self._view(coordinator.trials[id_], coordinator)
            self.to_mlflow.send(id_, partial(self.mlflow.write_config, view), last=True)
        coordinator.changed.clear()
        # A trial cannot be taken back, and failures are forgotten if the first runs all fail alike.
        if any(run.state == DONE for e in coordinator.trials.values() for run in e.runs.values()):
            self._copy_trials(coordinator)

    def _copy_trials(self, coordinator: Coordinator) -> None:
        for label, search in coordinator.searches.items():
            for trial in search.trials[self.copied[label] : search.settled]:
                seen = Observation(trial.config.point, trial.state, trial.valid)
                task = partial(self.optuna.write_config, trial.config, seen)
                self.to_optuna.send(trial.config.id, task)
            self.copied[label] = search.settled

    @property
    def errors(self) -> dict[str, str]:
        """Why each store that is down does not answer, by its name."""
        return {c.name: last_error for c in self.queues if (last_error := c.last_error)}

    @property
    def behind(self) -> list[str]:
        """The names of the stores that lack something."""
        return [c.name for c in self.queues if c.tasks or (self.dropped and c is self.to_mlflow)]

    def finish(self) -> None:
        """Wait for the stores to catch up, for as long as they answer."""
        self._copy_trials(self.coordinator)
        for queue in self.queues:
            queue.drain(_PATIENCE)

    def close(self, stopped: bool) -> None:
        """End the threads. A sweep that was `stopped` takes a moment to mark its open runs."""
        if stopped:
            self.to_mlflow.drain(patience=1, limit=1.5)
            with self.to_mlflow.wake:
                self.dropped = bool(self.to_mlflow.tasks)
                self.to_mlflow.tasks.clear()
            self.to_mlflow.send("stopped", self.mlflow.mark_stopped)
            self.to_mlflow.drain(patience=1.5, limit=1.5)
        for queue in self.queues:
            queue.close()
