"""The tags and latest metrics of an experiment's runs."""

import math
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from analysis.tracking.client import all_runs, sqlite_file

if TYPE_CHECKING:
    from mlflow import MlflowClient

_RUNS = "SELECT run_uuid FROM runs WHERE experiment_id = ? AND lifecycle_stage = 'active'"
_TAGS = f"SELECT run_uuid, key, value FROM tags WHERE run_uuid IN ({_RUNS})"
_METRICS = (
    "SELECT run_uuid, key, value, is_nan FROM latest_metrics "
    f"WHERE run_uuid IN ({_RUNS}) ORDER BY run_uuid, key"
)


class Record(NamedTuple):
    """What the analysis needs of a run."""

    tags: dict[str, str]
    metrics: dict[str, float]


def through_client(client: "MlflowClient", experiment: str) -> dict[str, Record]:
    """By run id, from any store."""
    runs = all_runs(client, experiment)
    return {r.info.run_id: Record(r.data.tags, dict(sorted(r.data.metrics.items()))) for r in runs}


def from_sqlite(file: Path, experiment: str) -> dict[str, Record]:
    """The same, from the tables themselves: MLflow's client spends most of its time on objects."""
    address, key = f"{file.absolute().as_uri()}?mode=ro", (int(experiment),)
    with closing(sqlite3.connect(address, uri=True, timeout=60)) as database:
        database.execute("BEGIN")  # One view of a sweep that may be running.
        records = {run: Record({}, {}) for (run,) in database.execute(_RUNS, key)}
        for run, name, value in database.execute(_TAGS, key):
            records[run].tags[name] = value
        for run, name, value, is_nan in database.execute(_METRICS, key):
            records[run].metrics[name] = math.nan if is_nan else value
    return records


def read_records(client: "MlflowClient", uri: str, experiment: str) -> dict[str, Record]:
    """By run id, in the quickest way that works."""
    if file := sqlite_file(uri):
        with suppress(sqlite3.Error):  # A later MLflow may have other tables.
            return from_sqlite(file, experiment)
    return through_client(client, experiment)
