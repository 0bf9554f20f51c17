"""Every direct use of MLflow's SQLite tables, whose layout is not part of its public API.

| use | why not the public API | on an untested version or a changed schema |
|---|---|---|
| `read_run_tables` | about 25 times slower | `run_reader` reads through the client |
| `rewrite_artifact_paths` | it cannot change them | `follow_move` checks the result, and warns |
"""

import importlib.metadata
import logging
import math
import sqlite3
from contextlib import closing
from pathlib import Path

from analysis.tracking.sweep_format import SWEEP_TAG

log = logging.getLogger(__name__)

# The major.minor releases on which tests/analysis passes.
TESTED_VERSIONS = ("3.18",)

TagsAndMetrics = tuple[dict[str, str], dict[str, float]]

_BUSY_TIMEOUT_SECONDS = 60
_RUNS = "SELECT run_uuid FROM runs WHERE experiment_id = ? AND lifecycle_stage = 'active'"
_TAGS = f"SELECT run_uuid, key, value FROM tags WHERE run_uuid IN ({_RUNS})"
_METRICS = (
    "SELECT run_uuid, key, value, is_nan FROM latest_metrics "
    f"WHERE run_uuid IN ({_RUNS}) ORDER BY run_uuid, key"
)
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


def installed_version() -> str:
    """Return MLflow's version without importing it, which takes seconds."""
    try:
        return importlib.metadata.version("mlflow")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def is_tested_version() -> bool:
    """Return whether the SQL in this module was tested with the installed MLflow release."""
    return ".".join(installed_version().split(".")[:2]) in TESTED_VERSIONS


def read_run_tables(file: Path, experiment_id: str) -> dict[str, TagsAndMetrics] | None:
    """Read the tags and latest metrics of an experiment's active runs, by run id.

    Returns:
        None if a query fails, or if the MLflow version is untested: there a query could succeed
        and still miss data.
    """
    if not is_tested_version():
        log.debug("The tables of MLflow %s are not read directly.", installed_version())
        return None
    uri, arguments = f"{file.absolute().as_uri()}?mode=ro", (experiment_id,)
    runs: dict[str, TagsAndMetrics]
    try:
        with closing(sqlite3.connect(uri, uri=True, timeout=_BUSY_TIMEOUT_SECONDS)) as database:
            database.execute("BEGIN")  # One consistent snapshot, as the sweep may be running.
            runs = {run_id: ({}, {}) for (run_id,) in database.execute(_RUNS, arguments)}
            for run_id, key, value in database.execute(_TAGS, arguments):
                runs[run_id][0][key] = value
            for run_id, key, value, is_nan in database.execute(_METRICS, arguments):
                runs[run_id][1][key] = math.nan if is_nan else value
    except sqlite3.Error as error:
        log.debug("Cannot read the tables of %s directly: %s", file, error)
        return None
    return runs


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
