"""Find a sweep by its folder, or by its experiment's name in a tracking store."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.tracking.client import connect, few_retries, store_error
from analysis.tracking.credentials import redact
from analysis.tracking.experiment import find_experiment, require_experiment, sweep_experiments
from analysis.tracking.sweep_format import SweepManifest, manifest_of, read_manifest
from analysis.tracking.uris import sqlite_file, tracking_uri_of
from fairneg.errors import FairNegError, InputError, suggest

if TYPE_CHECKING:
    from mlflow import MlflowClient

Name = str | os.PathLike[str]
Names = Name | Sequence[Name]

_FIRST_ANSWER_RETRIES = 3


@dataclass(frozen=True)
class Source:
    """A sweep's manifest and tracking URI. `folder` is None for a sweep found by name."""

    manifest: SweepManifest
    uri: str = field(repr=False)
    folder: Path | None = None

    def client(self, patient: bool = True) -> AbstractContextManager["MlflowClient"]:
        """Open a client for the sweep's tracking store, as `connected` does."""
        return connected(self.uri, patient=patient)


@contextmanager
def connected(uri: str, create: bool = False, patient: bool = True) -> Iterator["MlflowClient"]:
    """Yield an MLflow client, and turn any error into a FairNegError without credentials.

    A missing SQLite database is an error unless `create` is set. A `patient` client waits about 15
    seconds for a server's first answer, and from then on has MLflow's own retries and timeout.
    Otherwise no request is repeated.
    """
    file = sqlite_file(uri)
    if file is not None and not (create or file.exists()):
        raise FairNegError(f"{file} is missing. `fairneg ui` on the sweep's folder rebuilds it.")
    try:
        client = connect(uri)
        if patient and uri.startswith("http"):
            with few_retries(_FIRST_ANSWER_RETRIES):
                client.search_experiments(max_results=1)
        with nullcontext() if patient else few_retries(0):
            yield client
    except FairNegError:
        raise
    except Exception as error:
        raise store_error(uri, error) from None


def _find_in_store(name: str, uri: str) -> Source:
    with connected(uri) as client:
        # The sweep's own name, or what its experiment is called now.
        experiment = find_experiment(client, name) or client.get_experiment_by_name(name)
        if manifest := experiment and manifest_of(experiment):
            require_experiment(client, manifest["name"])
            return Source(manifest, uri)
        known = [each.name for each in sweep_experiments(client)]
    hint = suggest(name, known) if known else "That store holds no sweeps."
    raise InputError(f"{name} is neither a folder nor a sweep at {redact(uri)}. {hint}")


def find_sweep(name: Name, tracking_uri: str | None = None) -> Source:
    """Find the sweep in the folder `name`, or else the MLflow experiment of that name."""
    folder, uri = Path(name).expanduser(), tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    if uri and not folder.exists():
        return _find_in_store(os.fspath(name), uri)
    return Source(read_manifest(folder), tracking_uri_of(folder, tracking_uri), folder)


def find_sweeps(names: Names, tracking_uri: str | None = None) -> list[Source]:
    """Find one or several sweeps. A sweep that is named twice, or copied, is returned once."""
    listed = [names] if isinstance(names, str | os.PathLike) else list(names)
    if not listed:
        raise InputError("Name at least one sweep.")
    found: dict[str, Source] = {}
    for source in (find_sweep(name, tracking_uri) for name in listed):
        found.setdefault(source.manifest["name"], source)
    return list(found.values())
