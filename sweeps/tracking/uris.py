"""Decide where a sweep's MLflow runs and Optuna studies go, and see that those places answer."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna

from analysis.tracking.client import (
    cause_of,
    connect,
    engine_uri,
    local_uri,
    schema_lock,
    sqlite_file,
)
from analysis.tracking.credentials import redact, with_credentials
from fairneg.errors import InputError

STORAGE_VARIABLE = "FAIRNEG_STORAGE"


@dataclass(frozen=True)
class StoreUris:
    """Both URIs, with any credentials. `to_keep` is for the manifest: None means in the folder."""

    tracking_uri: str
    storage: str
    to_keep: dict[str, str | None]


def open_storage(uri: str) -> optuna.storages.RDBStorage:
    """Optuna's database. Its tables are created by one process at a time."""
    with schema_lock(uri):
        return optuna.storages.RDBStorage(engine_uri(uri))


def tracking_problem(uri: str) -> str | None:
    """Why MLflow cannot be used at `uri`, without credentials; None if it can."""
    try:
        connect(uri).search_experiments(max_results=1)
    except Exception as error:
        return cause_of(error, uri)
    return None


def storage_problem(uri: str) -> str | None:
    """Why Optuna cannot be used at `uri`, without credentials; None if it can."""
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
    """A flag wins. The environment names a new sweep's store, or supplies the credentials."""
    from_environment = _absolute(os.environ.get(variable))
    uri = _absolute(given) or (from_environment if manifest is None else manifest[key])
    return with_credentials(uri, from_environment) if uri else None


def choose_stores(
    out: Path, manifest: dict[str, Any] | None, tracking_uri: str | None, storage: str | None
) -> StoreUris:
    """The stores of a sweep. One that it has not used before must answer now."""
    tracking_uri = _choose(tracking_uri, "MLFLOW_TRACKING_URI", manifest, "tracking_uri")
    storage = _choose(storage, STORAGE_VARIABLE, manifest, "storage")
    to_keep = {"tracking_uri": tracking_uri, "storage": storage}
    for (key, uri), problem in zip(
        to_keep.items(), (tracking_problem, storage_problem), strict=True
    ):
        is_new = uri is not None and redact(uri) != (manifest or {}).get(key)
        if uri is not None and is_new and (cause := problem(uri)):
            flag = "--" + key.replace("_", "-")
            raise InputError(f"Cannot use {redact(uri)} ({cause}). Start it, or correct {flag}.")
    own_storage = f"sqlite:///{out.resolve() / 'optuna.db'}"
    return StoreUris(tracking_uri or local_uri(out), storage or own_storage, to_keep)
