"""Write configs and runs to MLflow. Every write is idempotent, so it is safe to retry."""

import hashlib
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from analysis.tracking.client import all_runs, connect
from analysis.tracking.experiment import find_experiment, is_deleted
from analysis.tracking.metric_keys import encode_key
from analysis.tracking.mlflow_internals import Point
from analysis.tracking.records import (
    CONFIRM,
    DONE,
    FAILED,
    PRUNED,
    RUNNING,
    SEARCH,
    ConfigRecord,
    RecordStore,
    RunRecord,
    run_key,
    split_of,
)
from analysis.tracking.run_writer import MAX_METRICS, run_writer
from analysis.tracking.shared_view import NOTE_TAG, curves_path, run_note, view_tags
from analysis.tracking.sweep_format import (
    ARTIFACTS,
    DATA_SET_TAG,
    KEY_TAG,
    SAMPLING_ERROR_TAG,
    SweepManifest,
    as_tags,
    data_set_of,
    experiment_of,
    manifest_tags,
    runs_filter,
    software_versions,
    stores_folder,
)

_STATUS = {RUNNING: "RUNNING", DONE: "FINISHED", PRUNED: "FINISHED", FAILED: "FAILED"}
_DIGEST, _PARENT, _TRAINED_RUN = "fairneg.digest", "mlflow.parentRunId", "fairneg.trained_run"
# With more item groups, their own values stay in the sweep's folder.
_MAX_LOGGED_GROUPS = 100
_SIZES = ("users", "items", "interactions")
_LINKS = (_PARENT, _TRAINED_RUN, NOTE_TAG)


@dataclass(frozen=True)
class ConfigView:
    """A snapshot of the state, mean metrics and tags that MLflow should show for a config."""

    config: ConfigRecord
    state: str
    has_open_runs: bool
    valid: dict[str, float] | None
    test: dict[str, float] | None
    tags: dict[str, str]


@dataclass
class _LoggedRun:
    """What MLflow already holds of a run.

    `digest` is a hash of its final metrics and tags, and `means` are a config's logged metrics.
    `placement` is the engine and the device of the attempt that its curves are from. `links` are
    its tags that name other runs, and its description.
    """

    run_id: str
    status: str = "RUNNING"
    digest: str = ""
    epochs: int = 0
    has_params: bool = False
    placement: tuple[str | None, ...] = ()
    means: dict[str, float] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def _results(valid: dict[str, float] | None, test: dict[str, float] | None) -> dict[str, float]:
    splits = {"valid": valid or {}, "test": test or {}}
    return {f"{split}_{key}": v for split, values in splits.items() for key, v in values.items()}


class MlflowWriter:
    """Writes a sweep's experiment: a parent run per config, with a child run per seed.

    A re-ranked point has such runs too. They hold its results, but not the model's curves.
    """

    def __init__(self, uri: str, folder: Path, manifest: SweepManifest) -> None:
        self.uri, self.folder, self.manifest = uri, folder, manifest
        self.logged_runs: dict[str, _LoggedRun] = {}
        data = manifest["data"]
        is_many = len(data["groups"]) > _MAX_LOGGED_GROUPS
        self._only_groups = (
            {"", *data.get("attributes", ()), *data.get("user_groups", ())} if is_many else None
        )
        self.dataset = {
            "name": data["name"][:500],
            "digest": data["fingerprint"],
            "source_type": "local",
            "source": json.dumps({"uri": "data"}),  # Within the sweep's folder.
            "profile": json.dumps({key: n for key, n in data.items() if key in _SIZES}),
        }
        self.versions = {f"version.{name}": each for name, each in software_versions().items()}

    def _open_experiment(self) -> str:
        """Find, restore or create the experiment, bring its tags up to date, and return its id."""
        client, name = self.client, experiment_of(self.manifest["name"])
        tags = manifest_tags(self.manifest) | view_tags(self.manifest)
        experiment = find_experiment(client, name)
        if experiment is None:
            names = (f"{name} ({number})" if number > 1 else name for number in count(1))
            free = next(each for each in names if client.get_experiment_by_name(each) is None)
            on_server = self.uri.startswith("http")
            artifacts = None if on_server else (stores_folder(self.folder) / ARTIFACTS).as_uri()
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return str(client.create_experiment(free, artifacts, tags | kind))
        if is_deleted(experiment):
            client.restore_experiment(experiment.experiment_id)
        for key, value in tags.items():
            if experiment.tags.get(key) != value:
                client.set_experiment_tag(experiment.experiment_id, key, value)
        return str(experiment.experiment_id)

    def open(self) -> None:
        """Open the experiment, and index its runs. Call it again after an error."""
        self.client = client = connect(self.uri)
        self.experiment_id = self._open_experiment()
        self.runs = run_writer(client, self.uri, self.experiment_id)
        self.logged_runs = {}
        # A request that timed out may have left an empty duplicate of a run, and restoring an
        # experiment brings back its deleted runs. The newest one with params stays.
        runs = reversed(all_runs(client, self.experiment_id, runs_filter(self.manifest["name"])))
        for run in sorted(runs, key=lambda run: not run.data.params):
            data, key = run.data, run.data.tags.get(KEY_TAG, "")
            if key in self.logged_runs:
                client.delete_run(run.info.run_id)
            elif key:
                digest, epochs = data.tags.get(_DIGEST, ""), int(data.metrics.get("epoch", 0))
                self.logged_runs[key] = _LoggedRun(
                    run_id=run.info.run_id,
                    status=run.info.status,
                    digest=digest,
                    epochs=epochs,
                    has_params=bool(data.params),
                    means=dict(data.metrics) if data.tags.get("level") == "config" else {},
                    links={k: data.tags[k] for k in _LINKS if k in data.tags},
                )

    def _links(self, config: ConfigRecord, run: RunRecord | None) -> dict[str, str]:
        """Return a run's description, and the tags that name its parent and its model's run."""
        stage, seed = (run.stage, run.seed) if run else (SEARCH, 0)
        trained = self.logged_runs.get(run_key(config.trained_config or config.id, stage, seed))
        logged = self.logged_runs.get(run.key if run else config.id)
        model = trained.run_id if trained and trained is not logged else None
        curves = model and curves_path(self.manifest, self.experiment_id, model)
        present = logged.links.get(NOTE_TAG) if logged else None
        links = {NOTE_TAG: run_note(self.manifest["name"], self.experiment_id, curves, present)}
        if run is not None:
            links[_PARENT] = self._ensure_run(config).run_id
            links |= {_TRAINED_RUN: model} if model else {}
        return links

    def _ensure_run(self, config: ConfigRecord, run: RunRecord | None = None) -> _LoggedRun:
        """Find or create the MLflow run of `run`, or the config's parent run if `run` is None."""
        key, data = run.key if run else config.id, self.manifest["data"]
        links = self._links(config, run)
        if key not in self.logged_runs:
            tags = {KEY_TAG: key, "method": config.label, "config": config.id, "state": RUNNING}
            tags |= {"data": data["name"], "synthetic": str(data["synthetic"]).lower()}
            tags[DATA_SET_TAG] = data_set_of(self.manifest["name"]) or data["name"]
            tags["trained_config"] = config.trained_config or config.id
            tags["reranked"] = str(config.settings.get("rerank") is not None).lower()
            if run is None:
                record = {k: v for k, v in vars(config).items() if k != "sampler_notes"}
                tags |= {"level": "config", "fairneg.config": json.dumps(record)}
            else:
                tags |= {"level": "seed", "stage": run.stage, "seed": str(run.seed)}
                tags["split"] = str(split_of(run.stage, run.seed))
            name = f"{config.id} {run.stage} {run.seed}" if run else config.id
            started = int((run.started if run else time.time()) * 1000)
            run_id = self.runs.create(name, started, tags | links | self.versions)
            self.logged_runs[key] = _LoggedRun(run_id, links=links)
        logged = self.logged_runs[key]
        # A run that it names may be newer than itself, as after a deletion.
        if changed := dict(links.items() - logged.links.items()):
            self.runs.log(logged.run_id, tags=changed)
            logged.links |= changed
        if not logged.has_params:
            # A point's seed runs are many, and their parent already has the settings.
            settings = {} if run and config.trained_config else config.settings
            values = settings | {"data": data["name"], "data_fingerprint": data["fingerprint"]}
            values |= {"seed": run.seed} if run else {}
            params = {key: str(value) for key, value in values.items()}
            self.runs.log(logged.run_id, params=params, dataset=self.dataset)
            logged.has_params = True
        return logged

    def _set_status(self, logged: _LoggedRun, status: str, ended: float | None = None) -> None:
        if logged.status == status:
            return
        milliseconds = None if status == "RUNNING" else int((ended or time.time()) * 1000)
        self.runs.set_status(logged.run_id, status, milliseconds)
        logged.status = status

    def _log_results(self, logged: _LoggedRun, metrics: list[Point], tags: dict[str, str]) -> None:
        """Log final metrics and tags, unless unchanged. Their digest arrives last."""
        digest = _digest([point[:2] for point in metrics], tags)
        if digest != logged.digest:
            self.runs.log(logged.run_id, metrics, tags=tags | {_DIGEST: digest})
            logged.digest = digest

    def _metrics(
        self, values: Mapping[str, float | None], timestamp: float, step: int = 0
    ) -> list[Point]:
        milliseconds, groups = int(timestamp * 1000), self._only_groups
        return [
            (encode_key(key), value, milliseconds, step)
            for key, value in values.items()
            if value is not None and (groups is None or key.partition("/")[2] in groups)
        ]

    def _is_logged(self, key: str, run: RunRecord) -> bool:
        spec = self.manifest["spec"]
        if run.stage == SEARCH and spec.get("tracking", {}).get("curves") == "main":
            is_own = key.partition("_at_")[0] in self.manifest.get("metrics", ())
            return is_own or key == "loss" or key.startswith("p/") or key in spec["objectives"]
        return key != "epoch"

    def _log_curves(self, logged: _LoggedRun, run: RunRecord) -> None:
        """Log the epochs that MLflow lacks. A batch holds whole epochs, so none is logged twice."""
        batch: list[Point] = []
        timestamp, history = run.started, run.history
        for row in history:
            timestamp += row["seconds"]
            epoch = int(row["epoch"])
            if epoch <= logged.epochs:
                continue
            # `epoch` is logged last, so that it marks the epochs that have fully arrived.
            values = {k: v for k, v in row.items() if self._is_logged(k, run)} | {"epoch": epoch}
            batch += self._metrics(values, timestamp, epoch)
            if epoch == len(history) or len(batch) + len(history[epoch]) > MAX_METRICS:
                self.runs.log(logged.run_id, batch)
                logged.epochs, batch = epoch, []

    def write_run(self, config: ConfigRecord, run: RunRecord) -> None:
        """Bring a seed's run up to date."""
        logged = self._ensure_run(config, run)
        placement = (run.worker.get("engine"), run.worker.get("device")) if run.worker else ()
        has_moved = bool(placement and logged.placement) and placement != logged.placement
        if has_moved or (logged.status == _STATUS[FAILED] and run.state != FAILED):
            # The run has started again. Delete the old one, with its curves and any error.
            self.client.delete_run(self.logged_runs.pop(run.key).run_id)
            logged = self._ensure_run(config, run)
        logged.placement = placement
        self._log_curves(logged, run)
        if run.state != RUNNING:
            totals = {"best_epoch": run.best_epoch, "total_seconds": run.seconds}
            if config.trained_config is not None:
                totals["epoch"] = run.epochs
            tags = {"state": run.state, "attempts": str(run.attempts)}
            tags |= {f"worker.{key}": str(value) for key, value in run.worker.items()}
            tags |= {"error": run.error[:4000]} if run.error else {}
            tags |= {"error_kind": run.error_kind} if run.error_kind else {}
            if run.missed_bound is not None:
                tags["missed_bound"] = str(run.missed_bound).lower()
            if run.stage == CONFIRM:
                tags |= as_tags(SAMPLING_ERROR_TAG, run.sampling_error or "")
            metrics = self._metrics(_results(run.valid, run.test) | totals, run.ended or 0)
            self._log_results(logged, metrics, tags)
        self._set_status(logged, _STATUS[run.state], run.ended)

    def write_recorded_run(self, config: ConfigRecord, key: str, curves: bool) -> None:
        """Bring a run up to date from its record, with or without its curves."""
        # If the record was removed, the run repeats at the next start.
        with suppress(FileNotFoundError):
            self.write_run(config, RecordStore(self.folder).run(key, history=curves))

    def write_config(self, view: ConfigView) -> None:
        """Bring a config's run up to date: its means over the seeds, its state and its tags."""
        logged = self._ensure_run(view.config)
        metrics = self._metrics(_results(view.valid, view.test), time.time())
        # A metric with one point is drawn as a bar, so a mean is logged again only if it changes.
        if changed := [point for point in metrics if logged.means.get(point[0]) != point[1]]:
            self.runs.log(logged.run_id, changed)
            logged.means |= {key: value for key, value, *_ in changed}
        flags = {"is_default": view.config.is_default, "is_baseline": view.config.is_baseline}
        tags = view.tags | {name: str(value).lower() for name, value in flags.items()}
        self._log_results(logged, [], tags | {"state": view.state})
        self._set_status(logged, "RUNNING" if view.has_open_runs else _STATUS[view.state])

    def mark_stopped(self) -> None:
        """Show the unfinished runs of a sweep that was stopped as KILLED."""
        for logged in self.logged_runs.values():
            if logged.status == "RUNNING":
                self._set_status(logged, "KILLED")

    def delete_unfinished(self) -> None:
        """Delete interrupted search runs that were not repeated, as their trial was pruned."""
        for key, logged in list(self.logged_runs.items()):
            if logged.status in ("RUNNING", "KILLED") and f".{SEARCH}." in key:
                self.client.delete_run(logged.run_id)
                del self.logged_runs[key]
