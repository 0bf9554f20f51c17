"""Run a sweep or a study to its end, or resume it from where it stopped."""

import errno
import logging
import os
import shlex
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import ray

from analysis.report.writing import write_report
from analysis.tracking.credentials import redact
from analysis.tracking.sweep_format import STUDY_FORMAT, SWEEP_FORMAT
from fairneg.data.load import Source
from fairneg.errors import FairNegError
from sweeps.cluster import ray_internals
from sweeps.cluster.local_machine import require_local_room, start_gpu_survey
from sweeps.cluster.resources import ResourceAllocator, shares_gpus
from sweeps.cluster.session import output_to, ray_session
from sweeps.execution.dispatcher import Dispatcher
from sweeps.execution.sweep_driver import SweepDriver
from sweeps.execution.tune_adapters import run_trials
from sweeps.execution.worker import TrialInputs
from sweeps.interrupts import interruptible, reclaim_signals
from sweeps.plan import Plan, SpecSource, all_sources
from sweeps.progress.display import Display
from sweeps.state import folder as sweep_folder
from sweeps.state.checkpoints import shared_root
from sweeps.state.plugin_sources import keep_sources
from sweeps.state.status import Status, read_status, study_status
from sweeps.state.study_folder import create_study, update_study
from sweeps.study_plan import DataSets, StudyPlan, plan_sweep_or_study, plans_of
from sweeps.tracking.mlflow_process import MlflowProcess
from sweeps.tracking.uris import StoreUris, choose_stores

log = logging.getLogger(__name__)


class _Driver:
    """Runs sweeps on one Ray cluster. `folder` is their study's, or the only sweep's."""

    def __init__(self, sweeps: list[SweepDriver], folder: Path, quiet: bool) -> None:
        self.sweeps, self.folder, self.quiet = sweeps, folder, quiet
        self.proposals, self.next_show = ThreadPoolExecutor(1, "proposals"), 0.0

    def _show(self, dispatcher: Dispatcher) -> None:
        notify, active = self.display.notify, dispatcher.active_runs.values()
        for sweep in self.sweeps:
            sweep.fit_to_slots(dispatcher.allocator.slots, self.proposals, notify)
        began, statuses = time.monotonic(), {}
        if began < self.next_show:
            return
        for sweep in self.sweeps:
            statuses[sweep.name] = sweep.write_status([run for of, run in active if of is sweep])
            for name, error in sweep.sync.errors.items():
                notify(f"{error} The sweep goes on, and catches up later.", topic=name)
            for name, rejection in sweep.sync.rejections.items():
                notify(f"{rejection} All else goes on.", topic=f"{name} rejected")
        self.display.show(statuses.get("") or study_status(statuses))
        # A snapshot visits every run, so limit snapshots to 2% of the driver's time.
        self.next_show = began + 50 * (time.monotonic() - began)

    def _train(self, sweeps: list[SweepDriver], address: str | None) -> None:
        plans, embedded = (
            [each.plan for each in sweeps],
            address is None and not ray.is_initialized(),
        )
        local_gpus = start_gpu_survey() if embedded and any(map(shares_gpus, plans)) else None
        with (
            output_to(self.folder / "ray.log") as terminal,
            Display(terminal, self.quiet) as self.display,
            ray_internals.command_line(shlex.join(map(redact, sys.argv))),
            ray_session(address) as scratch,
        ):
            reclaim_signals()
            allocator = ResourceAllocator(plans, self.display.notify, local_gpus)
            shared = {sweep.name: sweep.share_inputs(embedded) for sweep in sweeps}
            # The longest runs go first, so that short ones fill the workers at the end.
            ordered = sorted(sweeps, key=lambda sweep: -max(sweep.expected.values()))
            dispatcher = Dispatcher(ordered, allocator, self.display.notify, self._show)
            self._show(dispatcher)
            run_trials(dispatcher, TrialInputs(shared, all_sources(plans)), scratch)
            if dispatcher.fatal_error is not None:
                raise dispatcher.fatal_error
            if not dispatcher.finished:
                raise KeyboardInterrupt  # Tune ends early when it gets SIGUSR1.
            for sweep in (each for each in sweeps if each.error is None):
                sweep.sync.update()  # The stores catch up while Ray shuts down.
            allocator.await_checks(dispatcher.used_nodes)

    def _write_reports(self, ended: list[SweepDriver]) -> None:
        """Write each sweep's report, and any study's. An error only warns, as results are saved."""
        uris = {sweep.folder: sweep.stores.tracking_uri for sweep in ended}
        for folder in dict.fromkeys([*uris, self.folder] if ended else ()):
            try:
                write_report(folder, tracking_uri=uris.get(folder), brief=True)
            except FairNegError as error:
                log.warning("No report was written. %s", error)

    def _warn_of_unsynced_stores(self) -> None:
        for sync in [sweep.sync for sweep in self.sweeps if sweep.sync.unsynced_stores][:1]:
            problems = [*sync.errors.values(), *sync.rejections.values()]
            log.warning(
                "%s All results are safe in %s; %srun the same command again to sync them.",
                " ".join(problems) or "A store is slow to respond.",
                self.folder,
                "remove that cause, and " if sync.rejections else "",
            )

    def run(self, address: str | None) -> None:
        state = "failed"
        try:
            for sweep in self.sweeps:
                sweep.write_status([])
            if unfinished := [sweep for sweep in self.sweeps if not sweep.has_ended]:
                for sweep in unfinished:
                    keep_sources(sweep.folder, sweep.plan.sources)
                self._train(unfinished, address)
            if (error := self.sweeps[0].error) and not self.sweeps[0].name:
                raise FairNegError(error)
            ended = [sweep for sweep in self.sweeps if sweep.error is None]
            for sweep in ended:
                sweep.finish()
            self._write_reports(ended)
        except KeyboardInterrupt:
            state = "interrupted"
            raise
        finally:
            self.proposals.shutdown(wait=False, cancel_futures=True)
            # Each may wait a few seconds for its stores.
            with ThreadPoolExecutor(len(self.sweeps)) as pool:
                list(pool.map(lambda sweep: sweep.close(state), self.sweeps))
        self._warn_of_unsynced_stores()


def _create(plan: Plan, stores: StoreUris, name: str | None = None) -> None:
    """Create a sweep's folder, unless it has one."""
    if plan.manifest is None:
        manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data)
        manifest |= stores.for_manifest | ({"name": name} if name else {})
        sweep_folder.create(plan.out, manifest, plan.data, plan.inherited)


def _updated_manifest(plan: Plan, stores: StoreUris) -> dict[str, Any]:
    # Read again under the lock: another driver may have changed the folder.
    manifest = sweep_folder.manifest_to_resume(plan.out, plan.spec, plan.data) or {}
    changes = stores.for_manifest | {"spec": plan.spec.model_dump(mode="json")}
    return sweep_folder.write_manifest(plan.out, manifest | changes | {"spaces": plan.spaces})


def _open(
    plan: Plan | StudyPlan, uris: tuple[str | None, str | None], stack: ExitStack
) -> list[SweepDriver]:
    """Create or update the folders. `stack` holds their locks, and the MLflow writers' process."""
    stores = choose_stores(plan.out, plan.manifest, *uris)
    if isinstance(plan, StudyPlan):
        create_study(plan.out, stores.for_manifest)
        stack.enter_context(sweep_folder.driver_lock(plan.out))
        for name, each in plan.plans.items():
            _create(each, stores, f"{STUDY_FORMAT.read(plan.out)['name']}/{name}")
        update_study(plan.out, plan.plans, stores.for_manifest)
    else:
        _create(plan, stores)
    opened = {}
    for name, each in plans_of(plan).items():
        stack.enter_context(sweep_folder.driver_lock(each.out))
        own = choose_stores(each.out, SWEEP_FORMAT.read(each.out), *uris) if name else stores
        opened[name] = each, _updated_manifest(each, own), own
    mlflow, ray_log = stack.enter_context(closing(MlflowProcess())), plan.out.resolve() / "ray.log"
    return [SweepDriver(*each, mlflow, name, ray_log) for name, each in opened.items()]


def run_plan(
    plan: Plan | StudyPlan,
    *,
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    quiet: bool = False,
) -> Status:
    """Run a plan from `plan_sweep` or `plan_study`, with arguments as for `run_sweep`."""
    out, address = plan.out, address or os.environ.get("RAY_ADDRESS") or None
    try:
        with interruptible(), ExitStack() as stack:
            for each in plans_of(plan).values():
                if each.spec.storage_path is not None:
                    shared_root(each.spec.storage_path, "")
                if address in (None, "local") and not ray.is_initialized():
                    require_local_room(each)
            sweeps = _open(plan, (tracking_uri, storage), stack)
            if not quiet:
                log.info("%s in %s", "Resuming" if plan.manifest else "Starting", out)
            _Driver(sweeps, out.resolve(), quiet).run(None if address == "local" else address)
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
    data: "Source | DataSets | None" = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    quiet: bool = False,
    start_from: str | os.PathLike[str] | None = None,
) -> Status:
    """Run a sweep: search each method, confirm the best configs, and log the runs to MLflow.

    Calling it again with the same arguments resumes the sweep. If `data` maps names to data sets,
    here or in the spec, this runs a study: a sweep for each, on the same workers.

    Args:
        spec: A preset's name, a YAML file, a mapping or a Spec. None is the preset `quick`.
        data: Data to use in place of the spec's: anything that `load_data` accepts, or data sets
            as for `plan_study`.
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
        The status, as `read_status` returns it. Its state is `failed` if no config succeeded, or
            in a study, if any data set failed.

    Raises:
        InputError: The spec, the data or the folder is invalid, which is checked before Ray
            starts; or a store or the cluster cannot be used.
        FairNegError: A single sweep's first runs all failed alike, or the disk is full.
    """
    plan = plan_sweep_or_study(spec, data=data, out=out, overrides=overrides, start_from=start_from)
    return run_plan(plan, address=address, tracking_uri=tracking_uri, storage=storage, quiet=quiet)
