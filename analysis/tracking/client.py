"""Where a sweep's runs live in MLflow, and how names are written there."""

import logging
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from filelock import FileLock

from analysis.tracking.credentials import redact, scrub, with_credentials
from analysis.tracking.sweep_format import ARTIFACTS, DATABASE, SWEEP_FORMAT, SWEEP_TAG
from fairneg.errors import FairNegError

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_SQLITE = "sqlite:///"
_SCHEMA_LOCK = 0x666169726E6567  # Any number would do; this one spells "fairneg".


def local_uri(folder: Path) -> str:
    """The tracking URI of the database in a sweep's folder."""
    return _SQLITE + str(folder.resolve() / DATABASE)


def tracking_uri_of(folder: Path, given: str | None = None) -> str:
    """Where the sweep in `folder` keeps its runs.

    The folder stores a server's address without credentials. `given`, or MLFLOW_TRACKING_URI if it
    names the same server, supplies them.
    """
    stored = SWEEP_FORMAT.read(folder)["tracking_uri"]
    uri = given or stored or local_uri(folder)
    return with_credentials(uri, os.environ.get("MLFLOW_TRACKING_URI"))


def sqlite_file(uri: str) -> Path | None:
    """The database file of a SQLite URI; None for any other."""
    return Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None


def escape_sqlite(uri: str) -> str:
    """Protect the characters of a database's path that mean something in a URI."""
    file = sqlite_file(uri)
    return uri if file is None else _SQLITE + re.sub(r"[%?#]", lambda m: quote(m[0]), str(file))


def engine_uri(uri: str) -> str:
    """`uri` as SQLAlchemy needs it, whose default PostgreSQL driver changed with release 2.1."""
    scheme, _, rest = uri.partition("://")
    if scheme in ("postgres", "postgresql"):
        return f"postgresql+{'psycopg' if find_spec('psycopg') else 'psycopg2'}://{rest}"
    return escape_sqlite(uri)


@contextmanager
def schema_lock(uri: str) -> Iterator[None]:
    """Open a database one process at a time, since the first to come creates its tables."""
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
    """Set what MLflow reads at import: no telemetry, and no minutes of silent retries."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")


def connect(uri: str) -> "MlflowClient":
    """A client for `uri`. A new database is created by one process at a time."""
    prepare_environment()
    from mlflow import MlflowClient

    # They log a traceback for each error that they also raise, and we report those in one line.
    for name in ("mlflow", "alembic", "sqlalchemy.pool"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    file = sqlite_file(uri)
    with schema_lock(uri):
        if file is not None and not (file.exists() and file.stat().st_size):
            _create_database(file)
        return MlflowClient(engine_uri(uri), registry_uri=engine_uri(uri))


def _create_database(file: Path) -> None:
    """Build the schema under another name: one that a kill left half made could not be opened."""
    import sqlalchemy
    from mlflow.store.db.utils import _initialize_tables
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    partial = file.with_name(f".{file.name}.partial")
    partial.unlink(missing_ok=True)
    engine = sqlalchemy.create_engine(sqlalchemy.URL.create("sqlite", database=str(partial)))
    sqlalchemy.event.listen(engine, "connect", lambda db, _: db.execute("PRAGMA synchronous=OFF"))
    _initialize_tables(engine)
    engine.dispose()
    with partial.open("rb") as written:
        os.fsync(written.fileno())
    partial.replace(file)
    # MLflow pools connections by URI, and would go on using a database that was deleted here.
    pools = getattr(SqlAlchemyStore, "_engine_map", {})
    if stale := pools.get(escape_sqlite(f"{_SQLITE}{file}")):
        stale.dispose()


def follow_move(folder: Path) -> None:
    """Point the folder's own database at its artifacts, whose paths MLflow stores as absolute."""
    if not (folder / DATABASE).exists() or not os.access(folder / DATABASE, os.W_OK):
        return
    here = (folder.resolve() / ARTIFACTS).as_uri()
    columns = [
        ("runs", "artifact_uri"),
        ("logged_models", "artifact_location"),
        ("model_versions", "storage_location"),
        ("experiments", "artifact_location"),
    ]
    with closing(sqlite3.connect(folder / DATABASE, timeout=60)) as database, database:
        moved = database.execute(
            "SELECT artifact_location FROM experiments JOIN experiment_tags USING (experiment_id) "
            "WHERE key = ? AND artifact_location != ?",
            (f"{SWEEP_TAG}.0", here),
        ).fetchall()
        for (old,) in moved:
            for table, column in columns:
                database.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE substr({column}, 1, length(:old)) = :old",
                    {"old": old, "new": here},
                )


def all_runs(client: "MlflowClient", experiment_id: str, where: str = "") -> list["Run"]:
    """Every matching run of an experiment, oldest first."""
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
    """A library's error in one short line, without the credentials in `uri`."""
    return " ".join(scrub(str(error), uri, engine_uri(uri)).split())[:300] or type(error).__name__


def unreachable(uri: str, error: Exception) -> FairNegError:
    """The error for a tracking store that does not answer."""
    cause = cause_of(error, uri)
    return FairNegError(
        f"MLflow at {redact(uri)} does not answer ({cause}). Check that it runs, and that "
        "--tracking-uri or MLFLOW_TRACKING_URI has its address and credentials."
    )
