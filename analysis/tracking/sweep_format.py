"""The stored format of a sweep: the manifest in its folder and in its experiment's tags.

A study's folder holds a sweep's folder for each data set. Those sweeps are named `<study>/<data
set>`, and share the study's databases and one experiment.
"""

import importlib.metadata
import json
import platform
import re
from collections.abc import Mapping
from itertools import accumulate, count, pairwise, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, cast

from fairneg import __version__
from fairneg.metrics.registry import declare_metrics
from fairneg.system.storage import FolderFormat

if TYPE_CHECKING:
    from mlflow.entities import Experiment


SWEEP_FORMAT = FolderFormat("fairneg-sweep", 2, "sweep.json", "fairneg sweep", declare_metrics)
STUDY_FORMAT = FolderFormat("fairneg-study", 1, "study.json", "fairneg sweep")

DATABASE, ARTIFACTS, STATUS = "mlflow.db", "artifacts", "status.json"

SWEEP_TAG, SAMPLING_ERROR_TAG = "fairneg.sweep", "fairneg.sampling_error"
# The tag that identifies a run within its sweep: a config's id, or a `run_key`.
KEY_TAG, DATA_SET_TAG = "fairneg.key", "data_set"

_TAG_LENGTH = 4000
_NAME = re.compile(r'"name": ("[^"]*")')


class DataFacts(TypedDict):
    """The identity, sizes and groups of a sweep's data set. `attributes` count their groups."""

    name: str
    fingerprint: str
    synthetic: bool
    users: int
    items: int
    interactions: int
    groups: list[str]
    overlaps: NotRequired[bool]
    attributes: NotRequired[dict[str, int]]
    user_groups: NotRequired[list[str]]
    users_without_group: NotRequired[int]


class SweepManifest(TypedDict):
    """What analysis reads of `sweep.json`. An older sweep lacks the optional keys.

    `spec`, `spaces` and `metrics` are the JSON forms of the spec, each method's search space and
    the user's metrics. `validation` has the held-out sizes of `groups` and `cells`, the groups'
    `items`, the evaluated users of the `split` and of the `user_groups`, and the metrics of `pop`.
    `split` says how the data were split, and `versions` are the libraries' at the start.
    """

    name: str
    created: str
    fairneg: str
    data: DataFacts
    spec: dict[str, Any]
    spaces: NotRequired[dict[str, dict[str, Any]]]
    metrics: NotRequired[dict[str, Any]]
    validation: NotRequired[dict[str, dict[str, float]]]
    split: NotRequired[str]
    versions: NotRequired[dict[str, str]]


def software_versions() -> dict[str, str]:
    """Return the versions of fairneg, of Python, and of the libraries that shape a result."""
    libraries = ("torch", "numpy", "numba", "ray", "optuna", "mlflow")
    own = {"fairneg": __version__, "python": platform.python_version()}
    return own | {name: importlib.metadata.version(name) for name in libraries}


def read_manifest(folder: Path) -> SweepManifest:
    """Return the manifest of the sweep in `folder`, or raise InputError."""
    return cast(SweepManifest, SWEEP_FORMAT.read(folder))


def experiment_of(sweep: str) -> str:
    """Return the name of the sweep or study that has the experiment of the sweep of this name."""
    return sweep.partition("/")[0]


def data_set_of(sweep: str) -> str:
    """Return the name that a sweep's data set has in its study, or "" outside a study."""
    return sweep.partition("/")[2]


def runs_filter(sweep: str, *conditions: str) -> str:
    """Return MLflow's filter for those runs of an experiment that are a sweep's, and meet these."""
    own = [f"tags.{DATA_SET_TAG} = '{name}'"] if (name := data_set_of(sweep)) else []
    return " and ".join([*conditions, *own])


def stores_folder(folder: Path) -> Path:
    """Return the absolute folder that has a sweep's databases: its study's, or else its own."""
    folder = folder.resolve()
    if STUDY_FORMAT.holds(folder.parent) and SWEEP_FORMAT.holds(folder):
        study = STUDY_FORMAT.read(folder.parent)["name"]
        if experiment_of(read_manifest(folder)["name"]) == study:
            return folder.parent
    return folder


def attribute_groups(manifest: SweepManifest) -> list[list[str]]:
    """Return the names of each attribute's groups."""
    groups = manifest["data"]["groups"]
    ends = accumulate(manifest["data"].get("attributes", {}).values() or [len(groups)], initial=0)
    return [groups[first:last] for first, last in pairwise(ends)]


def as_tags(name: str, text: str) -> dict[str, str]:
    """Split a text into numbered tags, since MLflow limits a tag's length."""
    starts = range(0, len(text), _TAG_LENGTH)
    return {f"{name}.{n}": text[at : at + _TAG_LENGTH] for n, at in enumerate(starts)}


def from_tags(name: str, tags: Mapping[str, str]) -> str:
    """Reverse `as_tags`. The text is empty if there are no such tags."""
    parts = (tags.get(f"{name}.{n}") for n in count())
    return "".join(filter(None, takewhile(bool, parts)))


def manifest_tags(manifest: Mapping[str, Any]) -> dict[str, str]:
    """Return a manifest as experiment tags, so that a sweep can be read without its folder."""
    if not (data_set := data_set_of(manifest["name"])):
        return as_tags(SWEEP_TAG, json.dumps(manifest))
    study = as_tags(SWEEP_TAG, json.dumps({"name": experiment_of(manifest["name"])}))
    return study | as_tags(f"{SWEEP_TAG}/{data_set}/manifest", json.dumps(manifest))


def manifests_of(experiment: "Experiment") -> list[SweepManifest]:
    """Return the manifests in an experiment's tags: a sweep's, those of a study, or none."""
    firsts = (key for key in experiment.tags if re.fullmatch(rf"{SWEEP_TAG}/.+/manifest\.0", key))
    names = sorted(key.removesuffix(".0") for key in firsts) or [SWEEP_TAG]
    texts = filter(None, (from_tags(name, experiment.tags) for name in names))
    # If a manifest became shorter, stale tags follow it, which `raw_decode` ignores.
    manifests = [json.JSONDecoder().raw_decode(text)[0] for text in texts]
    for manifest in manifests:
        declare_metrics(manifest)
    return manifests


def sweep_name_in(tags: Mapping[str, str]) -> str | None:
    """Return the name of the sweep that an experiment with these tags belongs to, if any.

    The name is in the first tag, so a manifest whose update was interrupted still has it.
    """
    found = _NAME.search(tags.get(f"{SWEEP_TAG}.0", ""))
    return json.loads(found[1]) if found else None
