"""Run a sweep to its end, or resume it from where it stopped."""

import errno
import logging
import os
import shlex
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, cast

import ray

from analysis.report.writing import write_report
from analysis.tracking.credentials import redact
from analysis.tracking.records import DONE, RecordStore, RunRecord
from analysis.tracking.sweep_format import STATUS, SweepManifest
from fairneg.data.load import Source
from fairneg.errors import FairNegError
from fairneg.system.storage import write_json
from sweeps.cluster import ray_internals
from sweeps.cluster.local_machine import require_local_room, start_gpu_survey
from sweeps.cluster.resources import ResourceAllocator, shares_gpus
from sweeps.cluster.session import output_to, ray_session
from sweeps.execution.dispatcher import Dispatcher
from sweeps.execution.tune_adapters import run_trials
from sweeps.execution.worker import TrialInputs
from sweeps.interrupts import interruptible, reclaim_signals
from sweeps.plan import Plan, SpecSource, plan_sweep
from sweeps.progress.display import Display
from sweeps.progress.expected_time import expected_seconds
from sweeps.progress.snapshot import snapshot
from sweeps.search.coordinator import Coordinator
from sweeps.search.strategies import fit_strategy
from sweeps.state import folder as sweep_folder
from sweeps.state.checkpoints import Checkpoints, shared_root
from sweeps.state.outside_lists import lists_of
from sweeps.state.plugin_sources import keep_sources
from sweeps.state.status import Status, read_status
from sweeps.tracking.sync import StoreSync
from sweeps.tracking.uris import StoreUris, choose_stores

log = logging.getLogger(__name__)


class _Driver:
    """Runs one start or resumption of a sweep, while the folder's lock is held."""

    def __init__(
        self, plan: Plan, manifest: dict[str, Any], stores: StoreUris, quiet: bool
    ) -> None:
        self.plan, self.manifest, self.quiet = plan, manifest, quiet
        self.folder = plan.out.resolve()
        # A sweep whose manifest lacks this began with a pruner that ignores `max_batches`.
        n_train = manifest.get("train_interactions")
        self.coordinator = Coordinator(
            plan.spec, plan.arms, RecordStore(self.folder), n_train=n_train
        )
        self.sync = StoreSync(self.folder, cast(SweepManifest, manifest), self.coordinator, stores)
        self.tracking_uri = stores.tracking_uri
        self.proposals = ThreadPoolExecutor(1, "proposals")
        self.active_runs: list[RunRecord] = []
        self.slots, self.next_show = 1, 0.0
        self.expected = expected_seconds(plan.arms, plan.data)

    def _checkpoints(self, embedded: bool) -> Checkpoints | None:
        """Return the checkpoint store, or None on a cluster that has no shared `storage_path`."""
        spec = self.plan.spec
        if spec.storage_path is None:
            local_root = str(self.folder / "checkpoints")
            return Checkpoints(local_root, spec.checkpoint_seconds) if embedded else None
        root = shared_root(spec.storage_path, self.manifest["name"])
        return Checkpoints(root, spec.checkpoint_seconds)

    def _write_status(self, changes: Status) -> Status:
        status = snapshot(self.coordinator, self.active_runs, self.slots, self.expected) | changes
        write_json(self.folder / STATUS, status)
        return status

    def _fit_search_to_slots(self) -> None:
        coordinator, budgets = self.coordinator, [arm.budget for arm in self.plan.arms]
        by_default = self.manifest.get("may_be_asynchronous", False)
        coordinator.strategy = fit_strategy(
            coordinator.strategy, self.plan.spec, budgets, self.slots, self.proposals, by_default
        )
        if warning := coordinator.strategy.feedback_warning(coordinator.searches.values()):
            self.display.notify(warning, topic="window")

    def _show(self, dispatcher: Dispatcher) -> None:
        self.active_runs = list(dispatcher.active_runs.values())
        self.slots = dispatcher.allocator.slots
        self._fit_search_to_slots()
        began = time.monotonic()
        if began < self.next_show:
            return
        self.display.show(self._write_status({}))
        for name, error in self.sync.errors.items():
            self.display.notify(f"{error} The sweep goes on, and catches up later.", topic=name)
        for name, rejection in self.sync.rejections.items():
            self.display.notify(f"{rejection} All else goes on.", topic=f"{name} rejected")
        # A snapshot visits every run, so limit snapshots to 2% of the driver's time.
        self.next_show = began + 50 * (time.monotonic() - began)

    def _train(self, address: str | None) -> None:
        data, embedded = self.plan.data, address is None and not ray.is_initialized()
        local_gpus = start_gpu_survey() if embedded and shares_gpus(self.plan) else None
        with (
            output_to(self.folder / "ray.log") as terminal,
            Display(terminal, self.quiet) as self.display,
            ray_internals.command_line(shlex.join(map(redact, sys.argv))),
            ray_session(address) as scratch,
        ):
            reclaim_signals()
            allocator = ResourceAllocator(self.plan, self.display.notify, local_gpus)
            checkpoints = self._checkpoints(embedded)
            inputs = TrialInputs(
                data=ray.put(data.without_test()),
                test=ray.put(data.test),
                sources=self.plan.sources,
                lists=ray.put(lists_of(self.plan.arms)),
                checkpoints=checkpoints,
            )
            dispatcher = Dispatcher(
                coordinator=self.coordinator,
                allocator=allocator,
                sync=self.sync,
                checkpoints=checkpoints,
                notify=self.display.notify,
                show=self._show,
            )
            self._show(dispatcher)
            run_trials(dispatcher, inputs, scratch)
            if dispatcher.fatal_error is not None:
                raise dispatcher.fatal_error
            if not self.coordinator.finished:
                raise KeyboardInterrupt  # Tune ends early when it gets SIGUSR1.
            self.sync.update()  # The stores catch up while Ray shuts down.

    def _write_report(self) -> None:
        """Write the report. An error only warns, since the results are saved."""
        try:
            write_report(self.folder, tracking_uri=self.tracking_uri, brief=True)
        except FairNegError as error:
            log.warning("No report was written. %s", error)

    def run(self, address: str | None) -> None:
        state, stopped = "failed", True
        try:
            self._write_status({})
            if not self.coordinator.finished:
                keep_sources(self.folder, self.plan.sources)
                self._train(address)
            if checkpoints := self._checkpoints(embedded=True):
                checkpoints.clear()
            self.sync.finish()
            stopped = False
            state = "finished" if self.coordinator.counts()[DONE] else "failed"
            self._write_status({"state": state})
            self._write_report()
        except KeyboardInterrupt:
            state = "interrupted"
            raise
        finally:
            self.active_runs = []
            self.proposals.shutdown(wait=False, cancel_futures=True)
            self.sync.close(stopped)
            with suppress(OSError):
                self._write_status({"state": state, "behind": self.sync.unsynced_stores})
        if self.sync.unsynced_stores:
            problems = [*self.sync.errors.values(), *self.sync.rejections.values()]
            log.warning(
                "%s All results are safe in %s; %srun the same command again to sync them.",
                " ".join(problems) or "A store is slow to respond.",
                self.plan.out,
                "remove that cause, and " if self.sync.rejections else "",
            )


def run_plan(
    plan: Plan,
    *,
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    quiet: bool = False,
) -> Status:
    """Run a plan from `plan_sweep`. The other arguments and the result are as for `run_sweep`."""
    out, address = plan.out, address or os.environ.get("RAY_ADDRESS") or None
    try:
        with interruptible():
            if plan.spec.storage_path is not None:
                shared_root(plan.spec.storage_path, "")
            if address in (None, "local") and not ray.is_initialized():
                require_local_room(plan)
            stores = choose_stores(out, plan.manifest, tracking_uri, storage)
            if plan.manifest is None:
                manifest = sweep_folder.new_manifest(out, plan.spec, plan.arms, plan.data)
                sweep_folder.create(out, manifest | stores.for_manifest, plan.data, plan.inherited)
            with sweep_folder.driver_lock(out):
                # Read again under the lock: another driver may have changed the folder.
                manifest = sweep_folder.manifest_to_resume(out, plan.spec, plan.data) or {}
                changes = stores.for_manifest | {"spec": plan.spec.model_dump(mode="json")}
                changes["spaces"] = plan.spaces
                manifest = sweep_folder.write_manifest(out, manifest | changes)
                if not quiet:
                    log.info("%s in %s", "Resuming" if plan.manifest else "Starting", out)
                _Driver(plan, manifest, stores, quiet).run(None if address == "local" else address)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise FairNegError(
            f"The disk is full ({error.strerror}) while writing to {out}. No finished run is "
            "lost: free some space, and the same command resumes."
        ) from error
    return read_status(out)


def run_sweep(
    spec: SpecSource = None,
    *,
    data: "Source | None" = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    quiet: bool = False,
    start_from: str | os.PathLike[str] | None = None,
) -> Status:
    """Run a sweep: search each method, confirm the best configs, and log the runs to MLflow.

    Calling it again with the same arguments resumes the sweep.

    Args:
        spec: A preset's name, a YAML file, a mapping or a Spec. None is the preset `quick`.
        data: Data to use in place of the spec's: anything that `load_data` accepts.
        out: The sweep's folder; by default `runs/<spec>-<data>`.
        overrides: `KEY=VALUE` strings with dotted keys, as after `--set`.
        address: The Ray cluster to join; by default RAY_ADDRESS, or else Ray starts locally.
        tracking_uri: MLflow's tracking URI; by default MLFLOW_TRACKING_URI, or else a SQLite file
            in the folder.
        storage: Optuna's database URL; by default FAIRNEG_STORAGE, or else a SQLite file in the
            folder.
        quiet: Show warnings, but no progress.
        start_from: The folder of another sweep. On the same data, a new sweep takes those of its
            configs that fit the spec, with their runs. On other data, it tries that sweep's front
            first, and scores it afresh. Either way, they count toward `trials`.

    Returns:
        The status, as `read_status` returns it. Its state is `failed` if no config succeeded.

    Raises:
        InputError: The spec, the data or the folder is invalid, which is checked before Ray
            starts; or a store or the cluster cannot be used.
        FairNegError: The first runs all failed with the same error, or the disk is full.
    """
    plan = plan_sweep(spec, data=data, out=out, overrides=overrides, start_from=start_from)
    return run_plan(plan, address=address, tracking_uri=tracking_uri, storage=storage, quiet=quiet)
