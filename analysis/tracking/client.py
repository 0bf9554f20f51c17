"""Open an MLflow tracking store, including a SQLite database that is new or was moved."""

import glob
import logging
import os
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from analysis.tracking import mlflow_internals, schema_upgrade
from analysis.tracking.credentials import redact, scrub
from analysis.tracking.sweep_format import ARTIFACTS, DATABASE, manifests_of, stores_folder
from analysis.tracking.uris import (
    SQLITE_PREFIX,
    engine_uri,
    escape_sqlite,
    local_uri,
    sqlite_file,
)
from fairneg.errors import FairNegError, argument
from fairneg.system.storage import PARTIAL, cache_folder, write_atomic

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


log = logging.getLogger(__name__)

_SCHEMA_LOCK = 0x666169726E6567  # Any number would do; this one spells "fairneg".
_REFUSALS = ("BAD_REQUEST", "INVALID_PARAMETER_VALUE", "PERMISSION_DENIED")
# The inodes that this process has seen at each SQLite path. None stands for an unknown earlier one.
_inodes_seen: dict[Path, list[int | None]] = {}


@contextmanager
def schema_lock(uri: str) -> Iterator[None]:
    """Lock a database while it is opened, because the first process creates its tables."""
    file = sqlite_file(uri)
    if file is not None and not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
    lock = Path(f"{file}.lock")
    if file is not None and os.access(lock if lock.exists() else file.parent, os.W_OK):
        with FileLock(lock):
            yield
    elif uri.startswith("postgres"):
        import sqlalchemy

        os.environ.setdefault("PGCONNECT_TIMEOUT", "30")
        engine = sqlalchemy.create_engine(engine_uri(uri), poolclass=sqlalchemy.NullPool)
        with engine.begin() as connection:
            connection.execute(sqlalchemy.text(f"SELECT pg_advisory_xact_lock({_SCHEMA_LOCK})"))
            yield
    else:
        yield


def prepare_environment() -> None:
    """Turn off MLflow's telemetry and progress output. Call before importing it."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")


def http_limits(retries: int) -> dict[str, str]:
    """Return the variables that make MLflow give up on a server early, unless the user set them.

    Its own limits are 7 retries over about four minutes, and a timeout of 120 seconds.
    """
    limits = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": str(retries), "MLFLOW_HTTP_REQUEST_TIMEOUT": "30"}
    return {name: value for name, value in limits.items() if name not in os.environ}


@contextmanager
def few_retries(retries: int) -> Iterator[None]:
    """Apply `http_limits` within a block. MLflow reads the variables at each request."""
    os.environ.update(limits := http_limits(retries))
    try:
        yield
    finally:
        for name in limits:
            os.environ.pop(name, None)


def connect(uri: str) -> "MlflowClient":
    """Return an MLflow client for `uri`. A missing SQLite database is created first."""
    prepare_environment()
    from mlflow import MlflowClient

    # These log a traceback for each error that they also raise, and we report it in one line.
    for name in ("mlflow", "alembic", "sqlalchemy.pool"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    file = sqlite_file(uri)

    def open_store() -> MlflowClient:
        if file is not None and not _has_content(file):
            _create_database(file)
        store_uri = engine_uri(uri) if file is None else _uri_of_current_file(file)
        return MlflowClient(store_uri, registry_uri=store_uri)

    with schema_lock(uri):
        try:
            return open_store()
        except Exception as error:
            if file is None or not schema_upgrade.needs_upgrade(file, error):
                raise
        schema_upgrade.upgrade(file)
        return open_store()


def _has_content(file: Path) -> bool:
    return file.exists() and file.stat().st_size > 0


def _create_database(file: Path) -> None:
    """Let MLflow create its tables in a temporary file, then rename that file to `file`.

    MLflow cannot open a database whose creation was interrupted, so only a complete one may get
    the final name. Its migrations take seconds, so the empty database is cached for the next time.
    The caller holds `schema_lock`.
    """
    from mlflow import MlflowClient

    # A killed process leaves its temporary file, and perhaps that file's journal.
    for leftover in file.parent.glob(f".{glob.escape(file.name)}.????????{PARTIAL}*"):
        leftover.unlink(missing_ok=True)
    # MLflow caches a store per URI, so it would skip the creation if a name were used twice.
    partial = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    empty = cache_folder() / f"mlflow-{mlflow_internals.installed_version()}.db"
    if not mlflow_internals.copy_empty_database(empty, partial):
        partial.unlink(missing_ok=True)
        uri = escape_sqlite(f"{SQLITE_PREFIX}{partial}")
        MlflowClient(uri, registry_uri=uri).search_experiments(max_results=1)
        with suppress(OSError):
            empty.parent.mkdir(parents=True, exist_ok=True)
            write_atomic(empty, partial.read_bytes())
    partial.replace(file)
    # Other code in this process may have opened a file that has since been deleted from this path.
    _inodes_seen.setdefault(file, [None])


def _uri_of_current_file(file: Path) -> str:
    """Return a URI for `file` that this process has not used for an earlier file at that path.

    MLflow pools connections by URI and has no public way to close them, so it would keep using a
    deleted database. Each replacement therefore adds a `./` to the path.
    """
    inodes, inode = _inodes_seen.setdefault(file, []), file.stat().st_ino
    if inode not in inodes:
        inodes.append(inode)
    folder, slash, name = escape_sqlite(f"{SQLITE_PREFIX}{file}").rpartition("/")
    return "".join([folder, slash, *["./"] * inodes.index(inode), name])


def follow_move(folder: Path) -> None:
    """Update the absolute artifact paths in a sweep's own database after its folder has moved.

    Log a warning if they are outdated and cannot be updated.
    """
    file = (folder := stores_folder(folder)) / DATABASE
    if not _has_content(file) or not os.access(file, os.W_OK):
        return
    location = (folder / ARTIFACTS).as_uri()
    try:
        mlflow_internals.rewrite_artifact_paths(file, location)
    except sqlite3.Error as error:
        cause = str(error)
    else:
        if mlflow_internals.is_tested_version():
            return
        cause = "the update had no effect"
    if outdated := _outdated_artifact_path(folder, location):
        log.warning(
            "%s was moved or copied, and its artifact paths could not be updated for MLflow %s "
            "(%s). Metrics are not affected, but MLflow still reads and writes reports and models "
            "at the old location, such as %s. Move the folder back, or use MLflow %s.",
            folder,
            mlflow_internals.installed_version(),
            cause,
            outdated,
            mlflow_internals.TESTED_VERSIONS[-1],
        )


def _outdated_artifact_path(folder: Path, location: str) -> str | None:
    """Return an artifact path outside `location`, from a sweep's experiment or its oldest run."""
    paths: list[str] = []
    try:
        client = connect(local_uri(folder))
        for experiment in filter(manifests_of, client.search_experiments()):
            oldest = client.search_runs(
                [experiment.experiment_id], max_results=1, order_by=["start_time ASC"]
            )
            paths += [experiment.artifact_location, *(run.info.artifact_uri for run in oldest)]
    except Exception as error:
        # The caller opens the database next, and reports this error then.
        log.debug("Cannot check the artifact paths in %s: %s", folder, error)
    return next((path for path in paths if not f"{path}/".startswith(f"{location}/")), None)


def all_runs(client: "MlflowClient", experiment_id: str, where: str = "") -> list["Run"]:
    """Return all active runs of an experiment that match the filter `where`, oldest first."""
    runs: list[Run] = []
    token = None
    while True:
        page = client.search_runs(
            [experiment_id], where, max_results=1000, order_by=["start_time ASC"], page_token=token
        )
        runs += page
        if not (token := page.token):
            return runs


def cause_of(error: Exception, uri: str) -> str:
    """Return a library's error as one short line, without the credentials in `uri`."""
    text = " ".join(scrub(str(error), uri, engine_uri(uri)).split())
    return (
        text[:300].rpartition(" ")[0] + " ..." if len(text) > 300 else text or type(error).__name__
    )


class RejectedError(FairNegError):
    """A store answered and refused a request, so that repeating it cannot help."""


def is_rejection(error: BaseException) -> bool:
    """Return whether an error is known to be a store's refusal. Any other counts as an outage.

    MLflow gives a database's refusal the code BAD_REQUEST, and its outage TEMPORARILY_UNAVAILABLE.
    A lost connection has INTERNAL_ERROR, and so has a proxy's refusal of a large request (413).
    """
    kinds = {kind.__name__ for kind in type(error).__mro__}
    return (
        isinstance(error, RejectedError)
        or getattr(error, "error_code", "") in _REFUSALS
        or "failed with error code 413 " in str(error)
        # These names are those of Python's database API, which SQLAlchemy and the drivers follow.
        or bool(kinds & {"DataError", "IntegrityError"})
        or (error.__cause__ is not None and is_rejection(error.__cause__))
    )


def store_error(uri: str, error: Exception) -> FairNegError:
    """Return the error to raise when a tracking store refuses a request, or cannot be reached."""
    store = f"MLflow tracking store at {redact(uri)}"
    if is_rejection(error):
        return RejectedError(f"The {store} rejected a request ({cause_of(error, uri)}).")
    return FairNegError(
        f"Cannot reach the {store} ({cause_of(error, uri)}). Check that it is running, and that "
        f"{argument('tracking_uri')} or MLFLOW_TRACKING_URI has its address and credentials."
    )
