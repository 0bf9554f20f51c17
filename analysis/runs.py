"""Read sweeps from MLflow into tidy DataFrames: a row per run, or per run, epoch and metric."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from analysis.tracking.locate import Names, Source, find_sweeps
from analysis.tracking.metric_keys import decode_key, encode_key
from analysis.tracking.run_reader import Record, read_records
from fairneg.metrics import group_key

_PARENT = "mlflow.parentRunId"
COLUMNS = {
    "sweep": "the sweep's name, which is also its MLflow experiment's",
    "data": "the data set's name",
    "fingerprint": "the data set's fingerprint",
    "config": "the config's id",
    "number": "the config's place among its method's trials, from 0",
    "method": "the key under `methods` in the spec",
    "params": "dict: the settings that the spec fixed or searched",
    "searched": "list: the keys of `params` that were searched",
    "settings": "dict: every setting, defaults included",
    "is_default": "whether every searched setting has its default value",
    "is_baseline": "whether the method is one that the others are to beat",
    "config_state": "running, done, pruned or failed",
    "stage": "search or confirm",
    "seed": "the run's seed",
    "state": "running, done, pruned or failed",
    "error": "why the run failed",
    "best_epoch": "the chosen epoch",
    "epochs": "epochs trained",
    "seconds": "time in the trainer",
    "run_id": "the MLflow run",
    "parent_run_id": "the MLflow run of its config",
}


def _plain_key(key: str, names: dict[str, str]) -> str:
    """Remembered in `names`, which starts with the keys that MLflow holds shortened."""
    if key not in names:
        names[key] = decode_key(key)
    return names[key]


def _group_keys(manifest: dict[str, Any], keys: Iterable[str]) -> dict[str, str]:
    metrics = {key.partition("/")[0] for key in keys if "/" in key}
    plain = (group_key(m, group) for m in metrics for group in manifest["data"]["groups"])
    return {encode_key(key): key for key in plain}


def _row(
    run_id: str, runs: dict[str, Record], manifest: dict[str, Any], names: dict[str, str]
) -> dict[str, Any]:
    tags, metrics = runs[run_id]
    parent = runs[tags[_PARENT]]
    config = json.loads(parent.tags["fairneg.config"])
    results = {
        _plain_key(key, names): value
        for key, value in metrics.items()
        if key.startswith(("valid_", "test_"))
    }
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
        "config_state": parent.tags["state"],
        "stage": tags["stage"],
        "seed": int(tags["seed"]),
        "state": tags["state"],
        "error": tags.get("error"),
        "best_epoch": metrics.get("best_epoch"),
        "epochs": metrics.get("epoch", 0),
        "seconds": metrics.get("total_seconds"),
        "run_id": run_id,
        "parent_run_id": tags[_PARENT],
    } | results


def read_runs(source: Source) -> pd.DataFrame:
    """The runs of one sweep. Its manifest is kept in `attrs["sweeps"]`."""
    manifest = source.manifest
    with source.client() as client:
        experiment = client.get_experiment_by_name(manifest["name"])
        runs = read_records(client, source.uri, experiment.experiment_id) if experiment else {}
    names = _group_keys(manifest, {key for run in runs.values() for key in run.metrics})
    rows = [
        _row(run_id, runs, manifest, names)
        for run_id, run in runs.items()
        if run.tags.get("level") == "seed" and run.tags[_PARENT] in runs
    ]
    frame = pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(COLUMNS))
    frame = frame.sort_values(["config", "stage", "seed"], ignore_index=True)
    frame.attrs["sweeps"] = {manifest["name"]: manifest}
    return frame


def combine(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several sweeps in one frame. No two searches become one: ids, and labels that they share,
    get their sweep's name."""
    if len(frames) == 1:
        return frames[0]
    labels = Counter(label for frame in frames for label in set(frame["method"]))
    runs = pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)
    runs["config"] = runs["sweep"] + "/" + runs["config"]
    shared = runs["method"].map(labels) > 1
    runs["method"] = runs["method"].mask(shared, runs["method"] + " (" + runs["sweep"] + ")")
    runs.attrs["sweeps"] = {k: v for frame in frames for k, v in frame.attrs["sweeps"].items()}
    return runs


def load_runs(sweeps: Names, tracking_uri: str | None = None) -> pd.DataFrame:
    """Read one or several sweeps, finished or running.

    The columns are those of `COLUMNS`, then `valid_<metric>` and `test_<metric>` at the chosen
    epoch. Test metrics exist for the confirm stage only.

    Args:
        sweeps: Sweeps' folders, or the names of their experiments in the tracking store.
        tracking_uri: That store; by default the folder's own, or MLFLOW_TRACKING_URI.
    """
    return combine([read_runs(source) for source in find_sweeps(sweeps, tracking_uri)])


def read_curves(sources: Sequence[Source], runs: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """`load_curves`, from sweeps that are already found."""
    rows = []
    for source in sources:
        with source.client() as client:
            for run in runs[runs["sweep"] == source.manifest["name"]].itertuples():
                for key in keys:
                    history = client.get_metric_history(run.run_id, encode_key(key))
                    place = run.config, run.stage, run.seed, key
                    rows += [(*place, point.step, point.value) for point in history]
    return pd.DataFrame(rows, columns=["config", "stage", "seed", "key", "epoch", "value"])


def load_curves(
    sweeps: Names, runs: pd.DataFrame, keys: Sequence[str], tracking_uri: str | None = None
) -> pd.DataFrame:
    """The history of some rows of `load_runs`: config, stage, seed, key, epoch and value."""
    return read_curves(find_sweeps(sweeps, tracking_uri), runs, keys)
