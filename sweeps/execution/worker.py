"""What a sweep runs on Ray's workers: the trainable, with reports in batches and checkpoints."""

import copy
import os
import socket
import time
import traceback
from dataclasses import dataclass, field, replace
from typing import Any

import ray
import torch
from ray import tune

from fairneg import plugins
from fairneg.data import Dataset
from fairneg.errors import DivergedError, FairNegError, InputError
from fairneg.trainer import Trainer
from sweeps.cluster import node_probe
from sweeps.cluster.nodes import Placement
from sweeps.cluster.session import HOME_VARIABLE
from sweeps.execution.trainable import FairNegTrainable, within_share
from sweeps.state.checkpoints import Checkpoints
from sweeps.state.records import CONFIRM

# A worker waits for the driver after each report, so short epochs are reported together.
_REPORT_SECONDS = 2.0


@dataclass(frozen=True)
class TrialInputs:
    """What every run needs. It travels through the object store, once per node.

    Attributes:
        data: Refers to the Dataset without its test split.
        test: Refers to the test split, which only a confirm run fetches.
        sources: The text of the user's own modules, by name.
        software: The driver's versions.
    """

    data: Any
    test: Any
    sources: dict[str, str]
    checkpoints: Checkpoints | None
    software: dict[str, str | None] = field(default_factory=node_probe.software)


@dataclass
class Report:
    """A run's news since its last report.

    Attributes:
        rows: Consecutive epochs of the history.
        result: `best_epoch`, `valid` and `test`, once the run has ended well.
        fault: The kind of `error`: `diverged`, `input`, `gpu_memory`, `lost` or `other`.
    """

    rows: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0
    worker: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    result: dict[str, Any] | None = None
    error: str | None = None
    fault: str = "other"
    trace: str = ""


def _blame(report: Report, error: Exception) -> None:
    named = isinstance(error, FairNegError)
    report.error = str(error) if named else f"{type(error).__name__}: {error}"
    report.trace = "" if named else traceback.format_exc()
    if isinstance(error, DivergedError):
        report.fault = "diverged"
    elif isinstance(error, torch.OutOfMemoryError):
        report.fault = "gpu_memory"
    elif isinstance(error, InputError):
        report.fault = "input"


class SweepTrainable(FairNegTrainable):
    """One (config, seed). A fault is reported, not raised, so the worker lives on for the next."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return Placement([config["resources"]])

    def setup(self, config: dict[str, Any], inputs: TrialInputs) -> None:  # type: ignore[override]
        if HOME_VARIABLE in os.environ:
            os.environ["HOME"] = os.environ[HOME_VARIABLE]
        elif faults := node_probe.faults(node_probe.examine(inputs.sources, []), inputs.software):
            # A node that has just joined can get a run before the driver has checked it. Raising
            # ends this worker, and the run goes elsewhere.
            raise FairNegError(f"{socket.gethostname()} {'; '.join(faults)}")
        self.inputs = inputs
        self.data: Dataset | None = None
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.job, self.begun, self.sent = new_config, False, 0
        vars(self).pop("trainer", None)  # That of a pruned run.
        return True

    def _begin(self, report: Report) -> None:
        job, inputs = self.job, self.inputs
        if self.data is None:
            for module, source in inputs.sources.items():
                plugins.load_source(module, source)
            # Arrays in the object store are read-only, which would mean a second set of kernels.
            self.data = copy.deepcopy(ray.get(inputs.data))
        report.worker = {
            "host": socket.gethostname(),
            "node": ray.get_runtime_context().get_node_id()[:12],
            "pid": os.getpid(),
            "gpus": ",".join(map(str, ray.get_gpu_ids())),
        }
        if job["resources"].get("GPU") and not torch.cuda.is_available():
            report.notices.append(
                f"A run on {socket.gethostname()} was given a GPU, but torch finds no CUDA there, "
                "so it trains on the CPU. Install a CUDA build of torch, or set resources.gpus=0."
            )
        data = self.data
        if job["stage"] == CONFIRM:
            data = replace(data, test=copy.deepcopy(ray.get(inputs.test)))
        self.trainer = Trainer(data, within_share(job["settings"], job["resources"]), job["seed"])
        report.worker["warm_up_epochs"] = self.trainer.method.warm_up_epochs
        report.worker["device"] = str(self.trainer.device)
        if inputs.checkpoints is not None:
            report.notices += inputs.checkpoints.restore(job["key"], self.trainer)
        report.worker["resumed_at_epoch"] = len(self.trainer.history)
        self.begun, self.saved_at = True, time.monotonic()

    def _train(self, report: Report) -> None:
        trainer, checkpoints = self.trainer, self.inputs.checkpoints
        period = min(_REPORT_SECONDS, checkpoints.seconds) if checkpoints else _REPORT_SECONDS
        until = time.monotonic() + period
        while not trainer.done:
            trainer.step()
            if time.monotonic() >= until or len(trainer.history) in self.job["rungs"]:
                break
        if trainer.done:
            self._conclude(report)
        elif checkpoints and time.monotonic() - self.saved_at >= checkpoints.seconds:
            report.notices += checkpoints.save(self.job["key"], trainer)
            self.saved_at = time.monotonic()

    def _conclude(self, report: Report) -> None:
        result = self.trainer.result()
        report.result = {
            "best_epoch": result.best_epoch,
            "valid": result.valid,
            "test": result.test,
        }

    def step(self) -> dict[str, Any]:
        report, started = Report(), time.perf_counter()
        try:
            if not self.begun:
                self._begin(report)
            self._train(report)
        except Exception as error:
            _blame(report, error)
        if self.begun:
            report.rows, self.sent = self.trainer.history[self.sent :], len(self.trainer.history)
        report.seconds = time.perf_counter() - started
        done = report.result is not None or report.error is not None
        if done and self.begun:
            del self.trainer
            # Other runs share this GPU, and torch would keep the freed memory to itself.
            torch.cuda.empty_cache()
        return {"report": report, "done": done}
