"""Find a sweep or a study by its folder, or by its experiment's name in a tracking store."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.tracking.client import connect, few_retries, store_error
from analysis.tracking.credentials import redact
from analysis.tracking.experiment import find_experiment, require_experiment, sweep_experiments
from analysis.tracking.sweep_format import (
    STUDY_FORMAT,
    SweepManifest,
    data_set_of,
    manifests_of,
    read_manifest,
)
from analysis.tracking.uris import sqlite_file, tracking_uri_of
from fairneg.errors import FairNegError, InputError, argument, listed, suggest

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

    @property
    def data_set(self) -> str:
        """The name of the sweep's data in its study, or else the data's own."""
        return data_set_of(self.manifest["name"]) or self.manifest["data"]["name"]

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


def as_list(names: Names) -> list[Name]:
    """Return one name or several as a list, or raise InputError if there is none."""
    if not (given := [names] if isinstance(names, str | os.PathLike) else list(names)):
        raise InputError("Name at least one sweep.")
    return given


def _find_in_store(name: str, uri: str) -> list[Source]:
    with connected(uri) as client:
        # The sweep's own name, or what its experiment is called now.
        experiment = find_experiment(client, name) or client.get_experiment_by_name(name)
        if manifests := experiment and manifests_of(experiment):
            require_experiment(client, manifests[0]["name"])
            named = [each for each in manifests if each["name"] == name]
            return [Source(manifest, uri) for manifest in named or manifests]
        known = [each.name for each in sweep_experiments(client)]
    hint = suggest(name, known) if known else "That store holds no sweeps."
    raise InputError(f"{name} is neither a folder nor a sweep at {redact(uri)}. {hint}")


def sweep_folders(folder: Path) -> list[Path]:
    """Return the folders of a study's sweeps, or else `folder` itself."""
    if not STUDY_FORMAT.holds(folder):
        return [folder]
    if not (names := STUDY_FORMAT.read(folder)["data_sets"]):
        raise InputError(f"The study in {folder} was stopped as it began. Run its command again.")
    return [folder / name for name in names]


def _find(name: Name, tracking_uri: str | None, data_set: str | None) -> list[Source]:
    folder, uri = Path(name).expanduser(), tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    if uri and not folder.exists():
        sources = _find_in_store(os.fspath(name), uri)
    else:
        sources = [
            Source(read_manifest(each), tracking_uri_of(each, tracking_uri), each)
            for each in sweep_folders(folder)
        ]
    if not (chosen := [each for each in sources if data_set in (None, each.data_set)]):
        hint = suggest(data_set, (each.data_set for each in sources))
        raise InputError(f"{name} has no data set {data_set!r}. {hint}")
    return chosen


def find_sweep(name: Name, tracking_uri: str | None = None, data_set: str | None = None) -> Source:
    """Find the sweep in the folder `name`, or else in the MLflow experiment of that name.

    A study of several data sets needs the name of one.
    """
    source, *others = sources = _find(name, tracking_uri, data_set)
    if others:
        names = listed(each.data_set for each in sources)
        raise InputError(
            f"{name} is a study of the data sets {names}. Choose one, as in "
            f"{argument('data_set', source.data_set)}."
        )
    return source


def find_folder(folder: Name, data_set: str | None = None) -> Path:
    """Return a sweep's folder, or in a study's folder that of a data set. MLflow is not asked."""
    read_manifest(sweep_folders(path := Path(folder).expanduser())[0])
    return find_sweep(path, None, data_set).folder or path


def find_sweeps(
    names: Names, tracking_uri: str | None = None, data_set: str | None = None, pooled: bool = False
) -> list[Source]:
    """Find one or several sweeps. A sweep that is named twice, or copied, is returned once.

    A study stands for its sweep on `data_set`. Without that, it stands for all of its sweeps,
    unless they are to be `pooled`.
    """
    found: dict[str, Source] = {}
    for name in as_list(names):
        where = name, tracking_uri, data_set
        for source in [find_sweep(*where)] if pooled else _find(*where):
            found.setdefault(source.manifest["name"], source)
    return list(found.values())
