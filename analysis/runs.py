"""Read sweeps into tidy DataFrames: a row per run, or per run, epoch and metric.

A sweep is read from the records in its folder, or from MLflow if it is named without one. Only
`load_runs` asks both, for its columns of MLflow's run ids and for the active runs.
"""

import json
import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.tracking.folder_reader import read_folder
from analysis.tracking.locate import Names, Source, find_sweeps
from analysis.tracking.metric_keys import decode_key, encode_key
from analysis.tracking.records import CONFIRM, RUNNING, RecordStore, RunRecord, run_key, split_of
from analysis.tracking.run_reader import Record, read_experiment
from analysis.tracking.sweep_format import SAMPLING_ERROR_TAG, SweepManifest, from_tags
from fairneg.errors import FairNegError
from fairneg.metrics import cell_name, group_key

log = logging.getLogger(__name__)

_PARENT = "mlflow.parentRunId"
_RUN_IDS = ("run_id", "parent_run_id", "trained_run_id")
COLUMNS = {
    "sweep": "the sweep's name: its MLflow experiment's, or in a study `<study>/<data set>`",
    "data": "the data set's name",
    "fingerprint": "the data set's fingerprint",
    "config": "the config's id",
    "number": "the config's index among its method's trials, from 0",
    "method": "the key under `methods` in the spec",
    "params": "dict: the settings that the spec fixed or searched",
    "searched": "list: the searched hyperparameters, which are keys of `params`",
    "settings": "dict: every setting, defaults included",
    "is_default": "whether every searched hyperparameter has its default value",
    "is_baseline": "whether the method is a baseline",
    "config_state": "running, done, pruned or failed",
    "stage": "search, confirm, or resplit for the runs of `confirm_splits`",
    "seed": "the run's seed",
    "state": "running, done, pruned or failed",
    "error": "why the run failed",
    "best_epoch": "the epoch whose metrics are reported",
    "epochs": "epochs trained",
    "seconds": "training time in seconds",
    "run_id": "the id of the MLflow run, or None if MLflow lacks it",
    "parent_run_id": "the id of the config's MLflow run",
    "is_deterministic": "whether the method runs on one seed only",
    "trained_config": "for a point of `rerank_bounds`, the config that it re-ranks; else `config`",
    "trained_run_id": "the id of the MLflow run that trained the model, and holds its curves",
    "split": "0 for the data's own split, or the number of a fresh one",
    "sampling_error": "for a confirm run, its bootstrap over users as JSON text, if it was stored",
    "missed_bound": "for a re-ranked run, whether it missed its bound, if that was stored",
}


def _decoded_keys(manifest: SweepManifest, keys: Collection[str]) -> dict[str, str]:
    """Map encoded keys to their originals. The groups' names restore those that were shortened."""
    metrics = {key.partition("/")[0] for key in keys if "/" in key}
    items, users = manifest["data"]["groups"], manifest["data"].get("user_groups", [])
    groups = [*items, *users, *(cell_name(user, item) for user in users for item in items)]
    plain = (group_key(metric, group) for metric in metrics for group in groups)
    return {key: decode_key(key) for key in keys} | {encode_key(key): key for key in plain}


def _config_columns(
    config: Mapping[str, Any], state: str, manifest: SweepManifest
) -> dict[str, Any]:
    return {
        "sweep": manifest["name"],
        "data": manifest["data"]["name"],
        "fingerprint": manifest["data"]["fingerprint"],
        "config": config["id"],
        "number": config["number"],
        "method": config["label"],
        "params": config["params"],
        "searched": config["searched"],
        "settings": config["settings"],
        "is_default": config["is_default"],
        "is_baseline": config.get("is_baseline", False),
        "config_state": state,
        "is_deterministic": config.get("is_deterministic", False),
        "trained_config": config.get("trained_config") or config["id"],
    }


def _mlflow_row(
    run_id: str, runs: dict[str, Record], manifest: SweepManifest, names: dict[str, str]
) -> dict[str, Any]:
    tags, metrics = runs[run_id]
    parent = runs[tags[_PARENT]].tags
    results = {
        names[key]: value for key, value in metrics.items() if key.startswith(("valid_", "test_"))
    }
    return _config_columns(json.loads(parent["fairneg.config"]), parent["state"], manifest) | {
        "stage": tags["stage"],
        "seed": int(tags["seed"]),
        "state": tags["state"],
        "error": tags.get("error"),
        "best_epoch": metrics.get("best_epoch"),
        "epochs": metrics.get("epoch", 0),
        "seconds": metrics.get("total_seconds"),
        "run_id": run_id,
        "parent_run_id": tags[_PARENT],
        "trained_run_id": tags.get("fairneg.trained_run", run_id),
        "split": int(tags.get("split", 0)),
        "sampling_error": from_tags(SAMPLING_ERROR_TAG, tags) or None,
        "missed_bound": {"true": True, "false": False}.get(tags.get("missed_bound", "")),
        **results,
    }


def _mlflow_rows(source: Source) -> list[dict[str, Any]]:
    runs = read_experiment(source)
    names = _decoded_keys(source.manifest, {key for run in runs.values() for key in run.metrics})
    return [
        _mlflow_row(run_id, runs, source.manifest, names)
        for run_id, run in runs.items()
        if run.tags.get("level") == "seed" and run.tags[_PARENT] in runs
    ]


def _record_columns(run: RunRecord) -> dict[str, Any]:
    splits = {"test": run.test or {}, "valid": run.valid or {}}
    return {
        "stage": run.stage,
        "seed": run.seed,
        "state": run.state,
        "error": run.error,
        "best_epoch": None if run.best_epoch is None else float(run.best_epoch),
        "epochs": float(run.epochs),
        "seconds": float(run.seconds),
        "split": split_of(run.stage, run.seed),
        "sampling_error": run.sampling_error if run.stage == CONFIRM else None,
        "missed_bound": run.missed_bound,
    } | {f"{split}_{key}": v for split, values in splits.items() for key, v in values.items()}


def _folder_rows(source: Source, folder: Path, with_mlflow: bool) -> list[dict[str, Any]]:
    try:
        logged = _mlflow_rows(source) if with_mlflow else []
    except FairNegError as error:
        log.warning("Reading the results in %s without MLflow. %s", folder, error)
        logged = []
    mirror = {run_key(row["config"], row["stage"], row["seed"]): row for row in logged}
    ids = {key: row["run_id"] for key, row in mirror.items()}
    parents = {row["config"]: row["parent_run_id"] for row in mirror.values()}
    ended = {row["config"] for row in mirror.values() if row["config_state"] != RUNNING}
    rows, configs = {}, {}
    for config, state, runs in read_folder(folder, source.manifest["spec"], ended):
        shared = configs[config.id] = _config_columns(vars(config), state, source.manifest)
        for run in runs:
            trained = run_key(shared["trained_config"], run.stage, run.seed)
            links = {"run_id": ids.get(run.key), "trained_run_id": ids.get(trained)}
            links["parent_run_id"] = parents.get(config.id)
            rows[run.key] = shared | links | _record_columns(run)
    for key, row in mirror.items():
        if key not in rows and row["state"] == RUNNING and row["config"] in configs:
            rows[key] = row | configs[row["config"]]
    return list(rows.values())


def read_runs(source: Source, with_mlflow: bool = False) -> pd.DataFrame:
    """Return a row per run of one sweep, with the sweep's manifest in `attrs["sweeps"]`.

    A folder gives its ended runs. `with_mlflow` adds the active ones, and the columns of run ids.
    """
    manifest, folder = source.manifest, source.folder
    rows = _folder_rows(source, folder, with_mlflow) if folder else _mlflow_rows(source)
    frame = pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(COLUMNS))
    columns = [name for name in COLUMNS if with_mlflow or not folder or name not in _RUN_IDS]
    frame = frame[[*columns, *sorted(set(frame) - set(COLUMNS))]]
    frame = frame.sort_values(["config", "stage", "seed"], ignore_index=True)
    frame.attrs["sweeps"] = {manifest["name"]: manifest}
    return frame


def trained_configs(runs: pd.DataFrame) -> pd.Series:
    """Return each run's `trained_config`. A frame of an earlier release has no points."""
    return runs.get("trained_config", runs["config"]).fillna(runs["config"])


def trained_runs(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the runs that trained a model. Those of re-ranked points only repeat them."""
    return runs[trained_configs(runs) == runs["config"]]


def failed_runs(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the `config`, `stage`, `seed` and `error` of each training run that failed."""
    return trained_runs(runs).query("state == 'failed'")[["config", "stage", "seed", "error"]]


def combine(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the runs of several sweeps, keeping their searches apart.

    The sweep's name is added to every config id, and to any method label that sweeps share.
    """
    if len(frames) == 1:
        return frames[0]
    labels = Counter(label for frame in frames for label in set(frame["method"]))
    runs = pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)
    runs["trained_config"] = runs["sweep"] + "/" + trained_configs(runs)
    runs["config"] = runs["sweep"] + "/" + runs["config"]
    shared = runs["method"].map(labels) > 1
    runs["method"] = runs["method"].mask(shared, runs["method"] + " (" + runs["sweep"] + ")")
    runs.attrs["sweeps"] = {k: v for frame in frames for k, v in frame.attrs["sweeps"].items()}
    return runs


def recorded_runs(
    sweeps: Names, tracking_uri: str | None = None, data_set: str | None = None
) -> pd.DataFrame:
    """Read runs to compare. Of a sweep with a folder, this reads only what that holds."""
    sources = find_sweeps(sweeps, tracking_uri, data_set, pooled=True)
    return combine([read_runs(source) for source in sources])


def load_runs(
    sweeps: Names, tracking_uri: str | None = None, *, data_set: str | None = None
) -> pd.DataFrame:
    """Read the runs of one or several sweeps, finished or still running.

    Args:
        sweeps: One or several sweeps, each given by its folder or by the name of its MLflow
            experiment.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.
        data_set: The data set of a study to read. Defaults to all of them.

    Returns:
        A row per run. The columns are those of `analysis.runs.COLUMNS`, then `valid_<metric>` and
        `test_<metric>` at the best epoch. Runs of the search have no test metrics.
        `attrs["sweeps"]` holds each sweep's manifest by name.

    Raises:
        InputError: A sweep is not found.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    sources = find_sweeps(sweeps, tracking_uri, data_set)
    return combine([read_runs(source, with_mlflow=True) for source in sources])


def _curves_of(source: Source, run: Any, keys: Sequence[str]) -> list[tuple[str, int, float]]:
    """Return a run's (key, epoch, value) from its record, or if it has none, from MLflow."""
    if source.folder is not None:
        config = getattr(run, "trained_config", run.config).removeprefix(f"{run.sweep}/")
        with suppress(FileNotFoundError):
            history = RecordStore(source.folder).run(run_key(config, run.stage, run.seed)).history
            return [(k, int(row["epoch"]), row[k]) for k in keys for row in history if k in row]
    with source.client() as client:
        run_id = getattr(run, "trained_run_id", run.run_id)
        histories = {key: client.get_metric_history(run_id, encode_key(key)) for key in keys}
    return [(key, point.step, point.value) for key in keys for point in histories[key]]


def read_curves(sources: Sequence[Source], runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Read curves as `load_curves` does, from sweeps that are already located."""
    rows = [
        (run.config, run.stage, run.seed, *point)
        for source in sources
        for run in runs[runs["sweep"] == source.manifest["name"]].itertuples()
        for point in _curves_of(source, run, keys)
    ]
    return pd.DataFrame(rows, columns=["config", "stage", "seed", "key", "epoch", "value"])


def load_curves(
    sweeps: Names, runs: pd.DataFrame, keys: Sequence[str], tracking_uri: str | None = None
) -> pd.DataFrame:
    """Read the per-epoch history of some runs.

    Args:
        sweeps: The sweeps that `runs` came from, as given to `load_runs`.
        runs: The rows of `load_runs` whose history to read.
        keys: The logged metrics to read, such as `loss` or `ndcg_at_20`.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.

    Returns:
        A row per run, key and epoch, with the columns `config`, `stage`, `seed`, `key`, `epoch`
        and `value`.

    Raises:
        InputError: A sweep is not found.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    return read_curves(find_sweeps(sweeps, tracking_uri), runs, keys)
