"""Build and convert the URIs of tracking stores and other databases."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

from analysis.tracking.credentials import with_credentials
from analysis.tracking.sweep_format import DATABASE, SWEEP_FORMAT, stores_folder

SQLITE_PREFIX = "sqlite:///"


def local_uri(folder: Path) -> str:
    """Return the tracking URI of the SQLite database of the sweep or study in `folder`."""
    return SQLITE_PREFIX + str(stores_folder(folder) / DATABASE)


def tracking_uri_of(folder: Path, given: str | None = None) -> str:
    """Return the tracking URI of the sweep in `folder`, or `given` if that is set.

    The manifest stores a server's address without credentials. They come from `given`, or from
    MLFLOW_TRACKING_URI if that names the same server.
    """
    stored = SWEEP_FORMAT.read(folder)["tracking_uri"]
    uri = given or stored or local_uri(folder)
    return with_credentials(uri, os.environ.get("MLFLOW_TRACKING_URI"))


def sqlite_file(uri: str) -> Path | None:
    """Return the database file of a SQLite URI, or None for any other URI."""
    return Path(uri.removeprefix(SQLITE_PREFIX)) if uri.startswith(SQLITE_PREFIX) else None


def escape_sqlite(uri: str) -> str:
    """Percent-encode `%`, `?` and `#` in a SQLite URI's path. Other URIs are returned unchanged."""
    file = sqlite_file(uri)
    if file is None:
        return uri
    return SQLITE_PREFIX + re.sub(r"[%?#]", lambda match: quote(match[0]), str(file))


def engine_uri(uri: str) -> str:
    """Return `uri` in the form that SQLAlchemy needs.

    A PostgreSQL URI names the installed driver, since SQLAlchemy 2.1 changed the default one.
    """
    scheme, _, rest = uri.partition("://")
    if scheme in ("postgres", "postgresql"):
        return f"postgresql+{'psycopg' if find_spec('psycopg') else 'psycopg2'}://{rest}"
    return escape_sqlite(uri)
