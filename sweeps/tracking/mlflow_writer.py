"""Write configs and runs to MLflow. Every write may be repeated, and changes nothing then."""

import hashlib
import importlib.metadata
import json
import platform
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from analysis.tracking.client import all_runs, connect, prepare_environment
from analysis.tracking.metric_keys import encode_key
from analysis.tracking.sweep_format import ARTIFACTS, manifest_tags
from fairneg import __version__
from sweeps.state.records import DONE, FAILED, PRUNED, RUNNING, ConfigRecord, RunRecord

prepare_environment()
from mlflow.entities import Metric, Param, RunTag  # noqa: E402

_STATUS = {RUNNING: "RUNNING", DONE: "FINISHED", PRUNED: "FINISHED", FAILED: "FAILED"}
_KEY, _DIGEST = "fairneg.key", "fairneg.digest"
_BATCH = 900


@dataclass(frozen=True)
class ConfigView:
    """What MLflow shows of a config. `busy` says that some of its runs have yet to end."""

    config: ConfigRecord
    state: str
    busy: bool
    valid: dict[str, float] | None
    test: dict[str, float] | None
    tags: dict[str, str]


@dataclass
class _Known:
    run_id: str
    status: str = "RUNNING"
    digest: str = ""
    epochs: int = 0
    has_params: bool = False


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def _results(valid: dict[str, float] | None, test: dict[str, float] | None) -> dict[str, float]:
    splits = {"valid": valid or {}, "test": test or {}}
    return {f"{split}_{key}": v for split, values in splits.items() for key, v in values.items()}


def _metrics(values: dict[str, Any], when: float, step: int = 0) -> list[Metric]:
    stamp = int(when * 1000)
    return [Metric(encode_key(k), v, stamp, step) for k, v in values.items() if v is not None]


class MlflowWriter:
    """A sweep's experiment: a run per config, with a child per seed."""

    def __init__(self, uri: str, folder: Path, manifest: dict[str, Any]) -> None:
        self.uri, self.folder, self.manifest = uri, folder, manifest
        self.known: dict[str, _Known] = {}
        self.versions = {
            "version.fairneg": __version__,
            "version.python": platform.python_version(),
        }
        for package in ("torch", "numpy", "numba", "ray", "optuna", "mlflow"):
            self.versions[f"version.{package}"] = importlib.metadata.version(package)

    def open(self) -> None:
        """Find or create the experiment, and learn what it holds. Call it again after a fault."""
        self.client = client = connect(self.uri)
        name, tags = self.manifest["name"], manifest_tags(self.manifest)
        experiment = client.get_experiment_by_name(name)
        if experiment is None:
            on_server = self.uri.startswith(("http", "databricks"))
            artifacts = None if on_server else (self.folder.resolve() / ARTIFACTS).as_uri()
            kind = {"mlflow.experimentKind": "custom_model_development"}
            experiment = client.get_experiment(
                client.create_experiment(name, artifacts, tags | kind)
            )
        self.experiment_id = str(experiment.experiment_id)
        if experiment.lifecycle_stage == "deleted":
            client.restore_experiment(self.experiment_id)
        for key, value in tags.items():
            if experiment.tags.get(key) != value:
                client.set_experiment_tag(self.experiment_id, key, value)
        self.known = {}
        # A request that timed out may have made an empty twin of a run. The one in use comes first.
        runs = all_runs(client, self.experiment_id)
        for run in sorted(runs, key=lambda run: not run.data.params):
            data, key = run.data, run.data.tags.get(_KEY, "")
            if key in self.known:
                client.delete_run(run.info.run_id)
            elif key:
                digest, epochs = data.tags.get(_DIGEST, ""), int(data.metrics.get("epoch", 0))
                self.known[key] = _Known(
                    run.info.run_id, run.info.status, digest, epochs, bool(data.params)
                )

    def _ensure(self, config: ConfigRecord, run: RunRecord | None = None) -> _Known:
        key, data = run.key if run else config.id, self.manifest["data"]
        if key not in self.known:
            tags = {_KEY: key, "method": config.label, "config": config.id, "state": RUNNING}
            tags |= {"data": data["name"], "synthetic": str(data["synthetic"]).lower()}
            if run is None:
                record = {k: v for k, v in vars(config).items() if k != "sampler_notes"}
                tags |= {"level": "config", "fairneg.config": json.dumps(record)}
            else:
                tags |= {"level": "seed", "stage": run.stage, "seed": str(run.seed)}
                tags["mlflow.parentRunId"] = self._ensure(config).run_id
            name = f"{config.id} {run.stage} {run.seed}" if run else config.id
            started = int((run.started if run else time.time()) * 1000)
            created = self.client.create_run(
                self.experiment_id, started, tags | self.versions, name
            )
            self.known[key] = _Known(created.info.run_id)
        known = self.known[key]
        if not known.has_params:
            values = config.settings | {
                "data": data["name"],
                "data_fingerprint": data["fingerprint"],
            }
            values |= {"seed": run.seed} if run else {}
            self.client.log_batch(
                known.run_id, params=[Param(k, str(v)) for k, v in values.items()]
            )
            known.has_params = True
        return known

    def _set_status(self, known: _Known, status: str, ended: float | None = None) -> None:
        if known.status == status:
            return
        if status == "RUNNING":
            self.client.update_run(known.run_id, status)
        else:
            self.client.set_terminated(known.run_id, status, int((ended or time.time()) * 1000))
        known.status = status

    def _conclude(self, known: _Known, metrics: list[Metric], tags: dict[str, str]) -> None:
        """Log results, then the tags that announce them."""
        digest = _digest([(m.key, m.value) for m in metrics], tags)
        if digest == known.digest:
            return
        while len(metrics) > _BATCH:
            self.client.log_batch(known.run_id, metrics[:_BATCH])
            metrics = metrics[_BATCH:]
        marks = [RunTag(key, value) for key, value in (tags | {_DIGEST: digest}).items()]
        self.client.log_batch(known.run_id, metrics, tags=marks)
        known.digest = digest

    def _log_curves(self, known: _Known, run: RunRecord) -> None:
        """Log the epochs that MLflow lacks. A batch holds whole epochs, so none comes twice."""
        batch: list[Metric] = []
        when, history = run.started, run.history
        for row in history:
            when += row["seconds"]
            epoch = int(row["epoch"])
            if epoch <= known.epochs:
                continue
            # `epoch` goes last, as the mark of what has arrived.
            values = {key: value for key, value in row.items() if key != "epoch"} | {"epoch": epoch}
            batch += _metrics(values, when, epoch)
            if epoch == len(history) or len(batch) + len(history[epoch]) > _BATCH:
                self.client.log_batch(known.run_id, batch)
                known.epochs, batch = epoch, []

    def write_run(self, config: ConfigRecord, run: RunRecord) -> None:
        """Bring a seed's run up to date."""
        known = self._ensure(config, run)
        if known.status == _STATUS[FAILED] and run.state != FAILED:
            # It is being run again. Its old curves and error would pass for the new attempt's.
            self.client.delete_run(self.known.pop(run.key).run_id)
            known = self._ensure(config, run)
        self._log_curves(known, run)
        if run.state != RUNNING:
            totals = {"best_epoch": run.best_epoch, "total_seconds": run.seconds}
            tags = {"state": run.state, "attempts": str(run.attempts)}
            tags |= {f"worker.{key}": str(value) for key, value in run.worker.items()}
            tags |= {"error": run.error[:4000]} if run.error else {}
            metrics = _metrics(_results(run.valid, run.test) | totals, run.ended or 0)
            self._conclude(known, metrics, tags)
        self._set_status(known, _STATUS[run.state], run.ended)

    def write_config(self, view: ConfigView) -> None:
        """Bring a config's run up to date: its means over the seeds, its state and its tags."""
        known = self._ensure(view.config)
        metrics = _metrics(_results(view.valid, view.test), time.time())
        self._conclude(known, metrics, view.tags | {"state": view.state})
        self._set_status(known, "RUNNING" if view.busy else _STATUS[view.state])

    def mark_stopped(self) -> None:
        """Show the unfinished runs of a sweep that was stopped as KILLED."""
        for known in self.known.values():
            if known.status == "RUNNING":
                self._set_status(known, "KILLED")
