"""Keep MLflow and Optuna's database in step with the ledger."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sweeps.search.coordinator import Campaign
from sweeps.search.method_search import Entry
from sweeps.search.proposer import Observation
from sweeps.state.records import CONFIRM, DONE, RUNNING, RunRecord, mean_metrics
from sweeps.tracking.mlflow_writer import ConfigView, MlflowCopy
from sweeps.tracking.optuna_writer import OptunaCopy
from sweeps.tracking.retry_queue import Courier
from sweeps.tracking.uris import Stores

_PATIENCE = 30


class Copies:
    """Queues what has changed, for a thread per store to deliver."""

    def __init__(
        self, folder: Path, manifest: dict[str, Any], campaign: Campaign, stores: Stores
    ) -> None:
        self.campaign, self.ledger = campaign, campaign.ledger
        proposers = {label: lane.proposer for label, lane in campaign.lanes.items()}
        self.mlflow = MlflowCopy(stores.tracking_uri, folder, manifest)
        self.optuna = OptunaCopy(stores.storage, manifest["name"], proposers)
        self.to_mlflow = Courier("MLflow", stores.tracking_uri, self.mlflow.open)
        self.to_optuna = Courier("Optuna's storage", stores.storage, self.optuna.open)
        self.couriers = self.to_mlflow, self.to_optuna
        self.fronts: dict[str, set[str]] = {"on_front": set(), "on_method_front": set()}
        self.dropped = False
        self.copied = dict.fromkeys(campaign.lanes, 0)
        for entry in campaign.entries.values():
            for key in entry.runs:
                self.ended(key, entry)
        self.update(campaign)

    def running(self, run: RunRecord, entry: Entry) -> None:
        """Extend a live run's curves."""
        self.to_mlflow.send(run.key, partial(self.mlflow.write_run, entry.config, replace(run)))

    def ended(self, key: str, entry: Entry) -> None:
        """Copy an ended run. It is read when its turn comes, so an outage costs no memory."""
        self.to_mlflow.send(key, partial(self._copy_ended, key, entry))

    def _copy_ended(self, key: str, entry: Entry) -> None:
        try:
            run = self.ledger.run(key)
        except FileNotFoundError:  # Forgotten meanwhile, to be run again at the next start.
            return
        self.mlflow.write_run(entry.config, run)

    def _move_fronts(self, campaign: Campaign) -> set[str]:
        """Update the fronts, and return the configs that joined or left one."""
        own = [e for lane in campaign.lanes.values() for e in campaign.front(lane.entries)]
        moved: set[str] = set()
        for tag, entries in {"on_front": campaign.front(own), "on_method_front": own}.items():
            ids = {entry.config.id for entry in entries}
            moved |= ids ^ self.fronts[tag]
            self.fronts[tag] = ids
        return moved

    def _view(self, entry: Entry, campaign: Campaign) -> ConfigView:
        confirmed = entry.ended(CONFIRM)
        waiting = entry.confirming and len(confirmed) < campaign.spec.confirm_seeds
        complete = confirmed and not waiting and all(run.state == DONE for run in confirmed)
        test = mean_metrics([run.test for run in confirmed]) if complete else None
        flags = {tag: entry.config.id in ids for tag, ids in self.fronts.items()}
        flags |= {"is_default": entry.config.is_default, "confirmed": bool(complete)}
        flags["is_baseline"] = entry.config.is_baseline
        tags = {tag: str(value).lower() for tag, value in flags.items()}
        busy = waiting or entry.state == RUNNING
        return ConfigView(entry.config, entry.state, busy, entry.valid, test, tags)

    def update(self, campaign: Campaign) -> None:
        """Copy the configs that have changed since the last call."""
        if not campaign.changed:
            return
        for id_ in sorted(campaign.changed.keys() | self._move_fronts(campaign)):
            # A config is shown as done only after its runs have arrived.
            view = self._view(campaign.entries[id_], campaign)
            self.to_mlflow.send(id_, partial(self.mlflow.write_config, view), last=True)
        campaign.changed.clear()
        # A trial cannot be taken back, and failures are forgotten if the first runs all fail alike.
        if any(run.state == DONE for e in campaign.entries.values() for run in e.runs.values()):
            self._copy_trials(campaign)

    def _copy_trials(self, campaign: Campaign) -> None:
        for label, lane in campaign.lanes.items():
            for entry in lane.entries[self.copied[label] : lane.settled]:
                seen = Observation(entry.config.point, entry.state, entry.valid)
                task = partial(self.optuna.write_config, entry.config, seen)
                self.to_optuna.send(entry.config.id, task)
            self.copied[label] = lane.settled

    @property
    def troubles(self) -> dict[str, str]:
        """Why each store that is down does not answer, by its name."""
        return {c.name: trouble for c in self.couriers if (trouble := c.trouble)}

    @property
    def behind(self) -> list[str]:
        """The names of the stores that lack something."""
        return [c.name for c in self.couriers if c.tasks or (self.dropped and c is self.to_mlflow)]

    def finish(self) -> None:
        """Wait for the stores to catch up, for as long as they answer."""
        self._copy_trials(self.campaign)
        for courier in self.couriers:
            courier.drain(_PATIENCE)

    def close(self, stopped: bool) -> None:
        """End the threads. A sweep that was `stopped` takes a moment to mark its open runs."""
        if stopped:
            self.to_mlflow.drain(patience=1, limit=1.5)
            with self.to_mlflow.wake:
                self.dropped = bool(self.to_mlflow.tasks)
                self.to_mlflow.tasks.clear()
            self.to_mlflow.send("stopped", self.mlflow.mark_stopped)
            self.to_mlflow.drain(patience=1.5, limit=1.5)
        for courier in self.couriers:
            courier.close()
