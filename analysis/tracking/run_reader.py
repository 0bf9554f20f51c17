"""Read the tags and latest metrics of an experiment's runs."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from analysis.tracking.client import all_runs
from analysis.tracking.experiment import find_experiment
from analysis.tracking.locate import Source
from analysis.tracking.mlflow_internals import only_experiment, read_run_tables
from analysis.tracking.uris import sqlite_file

if TYPE_CHECKING:
    from mlflow import MlflowClient


class Record(NamedTuple):
    """The tags and latest metrics of one MLflow run."""

    tags: dict[str, str]
    metrics: dict[str, float]


def read_with_client(client: "MlflowClient", experiment_id: str) -> dict[str, Record]:
    """Return an experiment's active runs by run id, through MLflow's public API."""
    return {
        run.info.run_id: Record(run.data.tags, dict(sorted(run.data.metrics.items())))
        for run in all_runs(client, experiment_id)
    }


def _from_tables(file: Path | None, name: str) -> dict[str, Record] | None:
    experiment_id = None if file is None else only_experiment(file, name)
    runs = read_run_tables(file, experiment_id) if file and experiment_id else None
    return None if runs is None else {run_id: Record(*run) for run_id, run in runs.items()}


def read_experiment(source: Source) -> dict[str, Record]:
    """Return the runs of a sweep's experiment, if possible without importing MLflow."""
    name = source.manifest["name"]
    if (runs := _from_tables(sqlite_file(source.uri), name)) is not None:
        return runs
    # A folder has the results itself, so it does not wait for a server that is down.
    with source.client(patient=source.folder is None) as client:
        experiment = find_experiment(client, name)
        return read_with_client(client, experiment.experiment_id) if experiment else {}
