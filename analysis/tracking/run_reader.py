"""Read the tags and latest metrics of an experiment's runs."""

from typing import TYPE_CHECKING, NamedTuple

from analysis.tracking.client import all_runs
from analysis.tracking.mlflow_internals import read_run_tables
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


def read_records(client: "MlflowClient", uri: str, experiment_id: str) -> dict[str, Record]:
    """Return the same as `read_with_client`, but straight from SQLite's tables where possible."""
    file = sqlite_file(uri)
    runs = None if file is None else read_run_tables(file, experiment_id)
    if runs is None:
        return read_with_client(client, experiment_id)
    return {run_id: Record(*run) for run_id, run in runs.items()}
