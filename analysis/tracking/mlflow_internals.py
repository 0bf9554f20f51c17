"""Every direct use of MLflow's SQLite tables and caches, which are not part of its public API.

| use | why not the public API | on an untested version or a changed schema |
|---|---|---|
| `RunTables` | far slower than training | `run_writer` writes through the client |
| `copy_empty_database` | creating one takes seconds | MLflow creates each database |
| `rewrite_artifact_paths` | it cannot change them | `follow_move` checks the result, and warns |
| `forget_artifact_location` | it cannot clear cached artifact folders | nothing is cleared |
"""

import importlib.metadata
import math
import shutil
import sqlite3
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from analysis.tracking.sweep_format import SWEEP_TAG

# The major.minor releases on which tests/analysis passes.
TESTED_VERSIONS = ("3.18",)

# A metric's key, value, time in milliseconds, and step.
Point = tuple[str, float, int, int]

_BUSY_TIMEOUT_SECONDS = 60
_OUTDATED_LOCATIONS = (
    "SELECT artifact_location FROM experiments JOIN experiment_tags USING (experiment_id) "
    "WHERE key = ? AND artifact_location != ?"
)
_ARTIFACT_PATH_COLUMNS = (
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
    ("experiments", "artifact_location"),
)
_WRITTEN_COLUMNS = {
    "runs": "run_uuid name source_type source_name entry_point_name user_id status start_time "
    "end_time source_version lifecycle_stage artifact_uri experiment_id deleted_time",
    "tags": "key value run_uuid",
    "params": "key value run_uuid",
    "metrics": "key value timestamp run_uuid step is_nan",
    "latest_metrics": "key value timestamp step is_nan run_uuid",
    "datasets": "dataset_uuid experiment_id name digest dataset_source_type dataset_source "
    "dataset_schema dataset_profile",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
}
_ADD_DATASET = (
    "INSERT OR IGNORE INTO datasets "
    "VALUES (:id, :experiment, :name, :digest, :source_type, :source, NULL, :profile)"
)
_ADD_INPUT = (
    "INSERT OR IGNORE INTO inputs SELECT :id, 'DATASET', dataset_uuid, 'RUN', :run, 0 "
    "FROM datasets WHERE (experiment_id, name, digest) = (:experiment, :name, :digest)"
)
_ADD_RUN = (
    "INSERT INTO runs SELECT :id, :name, 'UNKNOWN', '', '', 'unknown', 'RUNNING', :started, NULL, "
    "'', 'active', rtrim(artifact_location, '/') || '/' || :id || '/artifacts', experiment_id, "
    "NULL FROM experiments WHERE experiment_id = :experiment AND lifecycle_stage = 'active'"
)
_METRIC_ROW = "(key, value, timestamp, step, is_nan, run_uuid) VALUES (?, ?, ?, ?, ?, ?)"
_ADD_LATEST = (
    f"INSERT INTO latest_metrics {_METRIC_ROW} ON CONFLICT DO UPDATE SET "
    "(value, timestamp, step, is_nan) = "
    "(excluded.value, excluded.timestamp, excluded.step, excluded.is_nan) "
    "WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)"
)
_MAX_PARAM_LENGTH, _MAX_TAG_LENGTH = 6000, 8000


def installed_version() -> str:
    """Return MLflow's version without importing it, which takes seconds."""
    try:
        return importlib.metadata.version("mlflow")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def is_tested_version() -> bool:
    """Return whether the SQL in this module was tested with the installed MLflow release."""
    return ".".join(installed_version().split(".")[:2]) in TESTED_VERSIONS


class RunTables:
    """Writes an experiment's runs straight into the tables. Each call is one transaction."""

    def __init__(self, file: Path, experiment_id: str) -> None:
        self.uri, self.experiment_id = f"{file.absolute().as_uri()}?mode=rw", experiment_id

    @contextmanager
    def _transaction(self, run_id: str | None = None) -> Iterator[sqlite3.Connection]:
        """Open the file anew, since it may be replaced, and check that a run is active."""
        database = sqlite3.connect(self.uri, uri=True, timeout=_BUSY_TIMEOUT_SECONDS)
        with closing(database), database:
            database.execute("BEGIN IMMEDIATE")
            is_active = "SELECT 1 FROM runs WHERE run_uuid = ? AND lifecycle_stage = 'active'"
            if run_id and not database.execute(is_active, (run_id,)).fetchone():
                raise LookupError(f"The run {run_id} was deleted")
            yield database

    def is_usable(self) -> bool:
        """Return whether MLflow's version, SQLite's and the tables' columns are the tested ones."""
        if not is_tested_version() or sqlite3.sqlite_version_info < (3, 35):
            return False
        with self._transaction() as database:
            return all(
                [row[1] for row in database.execute(f"PRAGMA table_info({table})")] == names.split()
                for table, names in _WRITTEN_COLUMNS.items()
            )

    @staticmethod
    def _set_tags(database: sqlite3.Connection, run_id: str, tags: Mapping[str, str]) -> None:
        rows = ((key, value[:_MAX_TAG_LENGTH], run_id) for key, value in tags.items())
        database.executemany("INSERT OR REPLACE INTO tags VALUES (?, ?, ?)", rows)

    def create(self, name: str, started: int, tags: Mapping[str, str]) -> str:
        """Create a run, and return its id."""
        run_id = uuid.uuid4().hex
        run = {"id": run_id, "name": name, "started": started, "experiment": self.experiment_id}
        with self._transaction() as database:
            if not database.execute(_ADD_RUN, run).rowcount:
                raise LookupError("The experiment was deleted")
            self._set_tags(database, run_id, {**tags, "mlflow.runName": name})
        return run_id

    def log(
        self,
        run_id: str,
        metrics: Sequence[Point] = (),
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
        dataset: Mapping[str, str] | None = None,
    ) -> None:
        """Add to a run. Logging the same again changes nothing."""
        rows, largest = [], sys.float_info.max
        for key, value, timestamp, step in metrics:
            is_nan = math.isnan(value)
            stored = 0.0 if is_nan else min(max(float(value), -largest), largest)
            rows.append((key, stored, timestamp, step, is_nan, run_id))
        latest = {row[0]: row for row in sorted(rows, key=lambda row: (row[3], row[2], row[1]))}
        settings = ((k, v[:_MAX_PARAM_LENGTH], run_id) for k, v in (params or {}).items())
        with self._transaction(run_id) as database:
            database.executemany("INSERT OR IGNORE INTO params VALUES (?, ?, ?)", settings)
            database.executemany(f"INSERT OR IGNORE INTO metrics {_METRIC_ROW}", rows)
            database.executemany(_ADD_LATEST, latest.values())
            self._set_tags(database, run_id, tags or {})
            ids = {"id": uuid.uuid4().hex, "run": run_id, "experiment": self.experiment_id}
            for statement in (_ADD_DATASET, _ADD_INPUT) if dataset else ():
                database.execute(statement, {**ids, **(dataset or {})})

    def set_status(self, run_id: str, status: str, ended: int | None) -> None:
        """Set a run's status, and its end time if one is given."""
        update = "UPDATE runs SET status = ?, end_time = coalesce(?, end_time) WHERE run_uuid = ?"
        with self._transaction(run_id) as database:
            database.execute(update, (status, ended, run_id))


def copy_empty_database(empty: Path, file: Path) -> bool:
    """Copy a cached database that MLflow created, and return whether the copy is usable."""
    if not is_tested_version():
        return False
    try:
        shutil.copyfile(empty, file)
        with closing(sqlite3.connect(file)) as database, database:
            # Its one experiment, `Default`, would keep its artifacts where the cache was made.
            location = (file.absolute().parent / "mlruns" / "0").as_uri()
            rows = database.execute("UPDATE experiments SET artifact_location = ?", (location,))
            (verdict,) = database.execute("PRAGMA quick_check").fetchone()
            return rows.rowcount == 1 and verdict == "ok"
    except (OSError, sqlite3.Error):
        return False


def rewrite_artifact_paths(file: Path, location: str) -> None:
    """Point the artifact paths of the sweeps in a database at `location`, in one transaction.

    This also runs on an untested MLflow version, because it only replaces a path's outdated
    prefix. The caller should then check the result through the client.

    Raises:
        sqlite3.Error: A table or column is missing, or the database cannot be written. Nothing
            has been changed.
    """
    with closing(sqlite3.connect(file, timeout=_BUSY_TIMEOUT_SECONDS)) as database, database:
        outdated = database.execute(_OUTDATED_LOCATIONS, (f"{SWEEP_TAG}.0", location)).fetchall()
        for (old,) in outdated:
            for table, column in _ARTIFACT_PATH_COLUMNS:
                database.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": location},
                )


def forget_artifact_location(run_id: str) -> None:
    """Drop MLflow's cached artifact folder for a run. A copied sweep keeps its run ids."""
    with suppress(ImportError, AttributeError):
        from mlflow.tracking._tracking_service import utils

        utils._artifact_repos_cache.pop(run_id, None)
