"""Choose a sweep's MLflow tracking URI and Optuna storage URI, and check that they work."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna

from analysis.tracking.client import cause_of, connect, few_retries, schema_lock
from analysis.tracking.credentials import redact, with_credentials
from analysis.tracking.sweep_format import stores_folder
from analysis.tracking.uris import engine_uri, local_uri, sqlite_file
from fairneg.errors import InputError, argument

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
    if uri.startswith("databricks"):
        return "Databricks needs experiments named by a workspace path, which is not supported"
    if uri.startswith("file:") or "://" not in uri:
        return "MLflow no longer keeps runs in a folder; a file would be sqlite:///mlflow.db"
    try:
        with few_retries(0):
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
    for_manifest = {}
    for key, given, variable, problem in (
        ("tracking_uri", tracking_uri, "MLFLOW_TRACKING_URI", tracking_problem),
        ("storage", storage, STORAGE_VARIABLE, storage_problem),
    ):
        uri = for_manifest[key] = _choose(given, variable, manifest, key)
        if uri is not None and redact(uri) != (manifest or {}).get(key) and (cause := problem(uri)):
            fix = argument(key) if given else f"{variable}, or unset it"
            can_start = "://" in uri and not uri.startswith(("file", "datab"))
            advice = f"Start it, or correct {fix}" if can_start else f"Correct {fix}"
            raise InputError(f"Cannot use {redact(uri)} ({cause}). {advice}.")
    tracking_uri, storage = for_manifest.values()
    local_storage = f"sqlite:///{stores_folder(out) / 'optuna.db'}"
    return StoreUris(tracking_uri or local_uri(out), storage or local_storage, for_manifest)
