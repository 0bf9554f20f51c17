"""The trainable that a sweep runs on Ray's workers. It batches reports and saves checkpoints."""

import copy
import math
import os
import socket
import time
import traceback
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, cast

import ray
import torch
from ray import tune

from analysis.tracking.records import SEARCH, ErrorKind, Worker
from fairneg import plugins
from fairneg.data import Dataset
from fairneg.data.lists.references import hold
from fairneg.engines.devices import gpu_problem
from fairneg.engines.select import fallbacks
from fairneg.errors import FairNegError
from fairneg.settings.config_errors import SettingValues
from fairneg.system.garbage_collection import collect_less_often
from fairneg.training.trainer import Trainer
from sweeps.cluster import node_probe
from sweeps.cluster.nodes import Placement
from sweeps.cluster.session import HOME_VARIABLE
from sweeps.execution.errors import is_device_error, kind_of
from sweeps.execution.run_steps import RunResult, finish_run, step_run, visible_data
from sweeps.execution.trainable import FairNegTrainable, fit_to_resources, hide_unused_gpus
from sweeps.search.trial import RerankingJob
from sweeps.state.checkpoints import Checkpoints

# A rung brings a report forward, but to no less than this long after the last one.
_RUNG_REPORT_SECONDS = 0.25
# A first epoch that takes longer than this is slow for more reasons than compiling its kernels.
_MAX_COMPILE_SECONDS = 60


@dataclass(frozen=True)
class SweepInputs:
    """The inputs that a sweep's runs share. They go through Ray's object store, once per node.

    Attributes:
        data: An object reference to the Dataset without its test split.
        test: An object reference to the test split, which no run of the search fetches.
        lists: An object reference to any outside lists that the spec names.
        checkpoints: Where to save checkpoints, or None to save none.
    """

    data: Any
    test: Any
    lists: Any
    checkpoints: Checkpoints | None


@dataclass(frozen=True)
class TrialInputs:
    """What every worker gets.

    Attributes:
        sweeps: Each sweep's inputs, by the name that its jobs have.
        sources: The source of the user's plugin modules, by module name.
        software: The driver's software versions, which a node is checked against.
    """

    sweeps: dict[str, SweepInputs]
    sources: dict[str, str]
    software: dict[str, str | None] = field(default_factory=node_probe.software)


class Job(TypedDict):
    """One attempt at a run, as a Tune trial's config. It reports early at the `rungs`.

    `barred_gpus` are pairs of a node and a GPU, on which the run must not start.
    """

    sweep: str
    key: str
    stage: str
    seed: int
    settings: SettingValues
    rungs: list[int]
    report_seconds: float
    reranking: RerankingJob
    resources: dict[str, float]
    barred_gpus: list[tuple[str, str]]


@dataclass
class Report:
    """A worker's message to the driver: what happened in a run since the previous report.

    Attributes:
        rows: The history rows of the new epochs.
        seconds: The time that the worker spent on them.
        timed_epochs: The seconds of each new epoch that was not slowed by compiling.
        worker: The node, process, device and engine; only in the first report of an attempt.
        warnings: Messages to show the user.
        reranking_warnings: Messages by kind, of which a sweep shows only the first.
        result: The result fields of the run's record, once it has succeeded.
        error: The error message, if the run has failed.
        error_kind: What caused the error.
        trace: The traceback of an unexpected error.
        parked_on: The node and the GPU, if that is barred and the run has not started.
    """

    rows: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0
    timed_epochs: list[float] = field(default_factory=list)
    worker: Worker = field(default_factory=lambda: Worker())
    warnings: list[str] = field(default_factory=list)
    reranking_warnings: dict[str, str] = field(default_factory=dict)
    result: RunResult | None = None
    error: str | None = None
    error_kind: ErrorKind = "other"
    trace: str = ""
    parked_on: tuple[str, str] | None = None


class BrokenWorkerError(Exception):
    """Carries a run's last report to the driver, and makes Tune end the worker."""

    def __str__(self) -> str:
        return str(self.args[0].error)


def _this_worker() -> Worker:
    return {
        "host": socket.gethostname(),
        "node": ray.get_runtime_context().get_node_id()[:12],
        "pid": os.getpid(),
        "gpus": ",".join(map(str, ray.get_gpu_ids())),
    }


def device_of(worker: Worker) -> tuple[str, str]:
    """Return a worker's node, and the GPU that it trains on or else an empty text."""
    return worker.get("node", ""), worker.get("gpus", "").partition(",")[0]


class SweepTrainable(FairNegTrainable):
    """Trains one (config, seed). Errors are reported, and only a device's error ends the worker."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return Placement([config["resources"]])

    def setup(self, config: dict[str, Any], inputs: TrialInputs) -> None:  # type: ignore[override]
        collect_less_often()
        if HOME_VARIABLE in os.environ:
            os.environ["HOME"] = os.environ[HOME_VARIABLE]
        elif problems := node_probe.faults(node_probe.examine(inputs.sources, []), inputs.software):
            # A node that has just joined can get a run before the driver has checked it. Raising
            # ends this worker, and the run goes elsewhere.
            raise FairNegError(f"{socket.gethostname()} {'; '.join(problems)}")
        self.inputs = inputs
        self.loaded: dict[str, Dataset] = {}
        self.has_sources = False
        self.compiled: set[tuple[str, str, str]] = set()
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.job, self.has_started, self.reported_epochs = cast(Job, new_config), False, 0
        vars(self).pop("trainer", None)  # Free the trainer that a pruned run left behind.
        return True

    def _data(self, sweep: str) -> Dataset:
        """Return a sweep's data. Only the latest is kept, so that a study needs no more memory."""
        if not self.has_sources:
            for module, source in self.inputs.sources.items():
                plugins.load_source(module, source)
            self.has_sources = True
        if sweep not in self.loaded:
            self.loaded.clear()
            hold(ray.get(self.inputs.sweeps[sweep].lists))
            # Arrays in the object store are read-only, so Numba would compile the kernels again.
            self.loaded[sweep] = copy.deepcopy(ray.get(self.inputs.sweeps[sweep].data))
        return self.loaded[sweep]

    def _start_run(self, report: Report) -> None:
        job = self.job
        inputs, data = self.inputs.sweeps[job["sweep"]], self._data(job["sweep"])
        report.worker = _this_worker()
        settings = fit_to_resources(job["settings"], job["resources"])
        hide_unused_gpus(settings, job["resources"])
        wants_gpu = settings.get("device", "auto") == "auto" and settings.get("engine") != "fused"
        if wants_gpu and (problem := gpu_problem()):
            report.warnings.append(
                f"A run on {socket.gethostname()} was given a GPU that torch cannot use "
                f"({problem}), so it trains on the CPU. Set resources.gpus=auto to use all cores."
            )
        if job["stage"] != SEARCH:
            data = replace(data, test=copy.deepcopy(ray.get(inputs.test)))
        data = visible_data(data, job["stage"], job["seed"])
        self.trainer = Trainer(data, settings, job["seed"])
        report.warnings += fallbacks.values()
        report.worker["warm_up_epochs"] = self.trainer.method.warm_up_epochs
        report.worker["device"] = str(self.trainer.device)
        report.worker["engine"] = self.trainer.engine
        if inputs.checkpoints is not None:
            report.warnings += inputs.checkpoints.restore(job["key"], self.trainer)
        report.worker["resumed_at_epoch"] = len(self.trainer.history)
        self.has_started, self.saved_at = True, time.monotonic()

    def _train(self, report: Report) -> None:
        """Train until a report is due or the run ends."""
        trainer, checkpoints = self.trainer, self.inputs.sweeps[self.job["sweep"]].checkpoints
        period = min(self.job["report_seconds"], checkpoints.seconds if checkpoints else math.inf)
        kernels = trainer.config.method, trainer.config.backbone, str(trainer.device)
        began = time.monotonic()
        while not trainer.done:
            step_run(trainer, self.job["reranking"])
            seconds = trainer.history[-1]["seconds"]
            if kernels in self.compiled or seconds > _MAX_COMPILE_SECONDS:
                report.timed_epochs.append(seconds)
            self.compiled.add(kernels)
            if len(trainer.history) in self.job["rungs"]:
                period = min(period, _RUNG_REPORT_SECONDS)
            if time.monotonic() - began >= period:
                break
        if trainer.done:
            report.result, report.reranking_warnings = finish_run(trainer, self.job["reranking"])
        elif checkpoints and time.monotonic() - self.saved_at >= checkpoints.seconds:
            report.warnings += checkpoints.save(self.job["key"], trainer)
            self.saved_at = time.monotonic()

    def step(self) -> dict[str, Any]:
        barred = self.job["barred_gpus"]
        if barred and (device := device_of(_this_worker())) in barred:
            time.sleep(self.job["report_seconds"] if self.iteration else 0)
            return {"report": Report(parked_on=device), "done": False}
        report, started, is_broken = Report(), time.perf_counter(), False
        try:
            if not self.has_started:
                self._start_run(report)
            self._train(report)
        except Exception as error:
            is_expected = isinstance(error, FairNegError)
            report.error = str(error) if is_expected else f"{type(error).__name__}: {error}"
            report.trace = "" if is_expected else traceback.format_exc()
            report.error_kind, is_broken = kind_of(error), is_device_error(error)
        if self.has_started:
            report.rows = self.trainer.history[self.reported_epochs :]
            self.reported_epochs = len(self.trainer.history)
        report.seconds = time.perf_counter() - started
        if is_broken:
            raise BrokenWorkerError(report)
        done = report.result is not None or report.error is not None
        if done and self.has_started:
            del self.trainer
            # Other runs share this GPU, so release the memory that torch has cached.
            torch.cuda.empty_cache()
        return {"report": report, "done": done}
