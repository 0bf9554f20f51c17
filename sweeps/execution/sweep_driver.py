"""The driver's work for one sweep: its search strategy, its status and its stores."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import ray

from analysis.tracking.records import DONE, RecordStore, RunRecord
from analysis.tracking.sweep_format import STATUS, SweepManifest
from fairneg.system.storage import write_json
from sweeps.execution.active_sweep import ActiveSweep
from sweeps.execution.worker import SweepInputs
from sweeps.plan import Plan
from sweeps.progress.expected_time import expected_seconds
from sweeps.progress.snapshot import snapshot
from sweeps.search.coordinator import Coordinator
from sweeps.search.strategies import fit_strategy
from sweeps.state.checkpoints import Checkpoints, shared_root
from sweeps.state.outside_lists import lists_of
from sweeps.state.status import Status
from sweeps.tracking.mlflow_process import MlflowProcess
from sweeps.tracking.sync import StoreSync
from sweeps.tracking.uris import StoreUris


class SweepDriver(ActiveSweep):
    """One start or resumption of a sweep, while its folder's lock is held."""

    def __init__(
        self,
        plan: Plan,
        manifest: dict[str, Any],
        stores: StoreUris,
        mlflow: MlflowProcess,
        name: str,
        log: Path,
    ) -> None:
        self.plan, self.manifest, self.stores = plan, manifest, stores
        self.folder = plan.out.resolve()
        # A sweep whose manifest lacks this began with a pruner that ignores `max_batches`.
        n_train = manifest.get("train_interactions")
        coordinator = Coordinator(plan.spec, plan.arms, RecordStore(self.folder), n_train=n_train)
        sync = StoreSync(self.folder, cast(SweepManifest, manifest), coordinator, stores, mlflow)
        super().__init__(coordinator, sync, name, log)
        self.expected, self.slots = expected_seconds(plan.arms, plan.data), 1
        self.state: str | None = None

    def _checkpoint_store(self, embedded: bool) -> Checkpoints | None:
        """Return the checkpoint store, or None on a cluster that has no shared `storage_path`."""
        spec = self.plan.spec
        if spec.storage_path is None:
            local_root = str(self.folder / "checkpoints")
            return Checkpoints(local_root, spec.checkpoint_seconds) if embedded else None
        root = shared_root(spec.storage_path, self.manifest["name"])
        return Checkpoints(root, spec.checkpoint_seconds)

    def share_inputs(self, embedded: bool) -> SweepInputs:
        """Put the data into Ray's object store, and choose where checkpoints go."""
        data, self.checkpoints = self.plan.data, self._checkpoint_store(embedded)
        parts = data.without_test(), data.test, lists_of(self.plan.arms)
        visible, test, lists = map(ray.put, parts)
        return SweepInputs(visible, test, lists, self.checkpoints)

    def fit_to_slots(self, slots: int, proposals: Executor, notify: Callable[..., None]) -> None:
        """Choose the search's strategy for that many workers, as if it had them all to itself."""
        coordinator, budgets = self.coordinator, [arm.budget for arm in self.plan.arms]
        by_default, self.slots = self.manifest.get("may_be_asynchronous", False), slots
        coordinator.strategy = fit_strategy(
            coordinator.strategy, self.plan.spec, budgets, slots, proposals, by_default
        )
        if warning := coordinator.strategy.feedback_warning(coordinator.searches.values()):
            notify(warning, topic="window")

    def write_status(self, active_runs: list[RunRecord]) -> Status:
        """Write `status.json`, and return what it holds."""
        status = snapshot(self.coordinator, active_runs, self.slots, self.expected)
        if self.state is not None:
            status |= {"state": self.state, "behind": self.sync.unsynced_stores}
        if self.error is not None:
            status |= {"state": "failed", "error": self.error, "runs_left": 0, "seconds_left": 0}
        write_json(self.folder / STATUS, status)
        return status

    def finish(self) -> None:
        """End a sweep that has nothing left to run, once the stores have caught up."""
        if checkpoints := self._checkpoint_store(embedded=True):
            checkpoints.clear()
        self.sync.finish()
        self.state = "finished" if self.coordinator.counts()[DONE] else "failed"
        self.write_status([])

    def close(self, state: str) -> None:
        """Stop writing to the stores. A sweep that was not finished gets this `state`."""
        self.sync.close(stopped=self.state is None)
        self.state = self.state or state
        with suppress(OSError):
            self.write_status([])
