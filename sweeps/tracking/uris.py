"""Choose a sweep's MLflow tracking URI and Optuna storage URI, and check that they work."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna

from analysis.tracking.client import cause_of, connect, schema_lock
from analysis.tracking.credentials import redact, with_credentials
from analysis.tracking.uris import engine_uri, local_uri, sqlite_file
from fairneg.errors import InputError

STORAGE_VARIABLE = "FAIRNEG_STORAGE"


@dataclass(frozen=True)
class StoreUris:
    """The URIs of a sweep's stores, with any credentials.

    Attributes:
        tracking_uri: MLflow's tracking URI.
        storage: Optuna's storage URI.
        for_manifest: Both URIs as the manifest needs them: None for a database in the folder.
    """

    tracking_uri: str
    storage: str
    for_manifest: dict[str, str | None]


def open_storage(uri: str) -> optuna.storages.RDBStorage:
    """Open Optuna's database, under a lock so that only one process creates its tables."""
    with schema_lock(uri):
        return optuna.storages.RDBStorage(engine_uri(uri))


def tracking_problem(uri: str) -> str | None:
    """Return why MLflow cannot be used at `uri`, without credentials, or None if it can."""
    try:
        connect(uri).search_experiments(max_results=1)
    except Exception as error:
        return cause_of(error, uri)
    return None


def storage_problem(uri: str) -> str | None:
    """Return why Optuna cannot be used at `uri`, without credentials, or None if it can."""
    try:
        open_storage(uri).engine.dispose()
    except ImportError:
        return "its driver is missing; for PostgreSQL install fairneg's `postgres` extra"
    except Exception as error:
        return cause_of(error, uri)
    return None


def _absolute(uri: str | None) -> str | None:
    file = sqlite_file(uri or "")
    return f"sqlite:///{file.resolve()}" if file else uri or None


def _choose(
    given: str | None, variable: str, manifest: dict[str, Any] | None, key: str
) -> str | None:
    """Return `given`, or else the manifest's URI, or for a new sweep the environment's.

    The environment variable also supplies the credentials, if it names the same server.
    """
    from_environment = _absolute(os.environ.get(variable))
    uri = _absolute(given) or (from_environment if manifest is None else manifest[key])
    return with_credentials(uri, from_environment) if uri else None


def choose_stores(
    out: Path, manifest: dict[str, Any] | None, tracking_uri: str | None, storage: str | None
) -> StoreUris:
    """Return a sweep's store URIs. A store that is new to the sweep must be reachable now."""
    tracking_uri = _choose(tracking_uri, "MLFLOW_TRACKING_URI", manifest, "tracking_uri")
    storage = _choose(storage, STORAGE_VARIABLE, manifest, "storage")
    for_manifest = {"tracking_uri": tracking_uri, "storage": storage}
    for (key, uri), problem in zip(
        for_manifest.items(), (tracking_problem, storage_problem), strict=True
    ):
        is_new = uri is not None and redact(uri) != (manifest or {}).get(key)
        if uri is not None and is_new and (cause := problem(uri)):
            flag = "--" + key.replace("_", "-")
            raise InputError(f"Cannot use {redact(uri)} ({cause}). Start it, or correct {flag}.")
    local_storage = f"sqlite:///{out.resolve() / 'optuna.db'}"
    return StoreUris(
        tracking_uri=tracking_uri or local_uri(out),
        storage=storage or local_storage,
        for_manifest=for_manifest,
    )
