"""The stored format of a sweep: the manifest in its folder and in its experiment's tags."""

import json
import re
from collections.abc import Mapping
from itertools import count, takewhile
from typing import TYPE_CHECKING, Any

from fairneg.metrics.registry import declare_metrics
from fairneg.system.storage import FolderFormat

if TYPE_CHECKING:
    from mlflow.entities import Experiment


SWEEP_FORMAT = FolderFormat("fairneg-sweep", 2, "sweep.json", "fairneg sweep", declare_metrics)

DATABASE, ARTIFACTS, STATUS = "mlflow.db", "artifacts", "status.json"

SWEEP_TAG, SAMPLING_ERROR_TAG = "fairneg.sweep", "fairneg.sampling_error"
# The tag that identifies a run within its sweep: a config's id, or a `run_key`.
KEY_TAG = "fairneg.key"

_TAG_LENGTH = 4000
_NAME = re.compile(r'"name": ("[^"]*")')


def as_tags(name: str, text: str) -> dict[str, str]:
    """Split a text into numbered tags, since MLflow limits a tag's length."""
    starts = range(0, len(text), _TAG_LENGTH)
    return {f"{name}.{n}": text[at : at + _TAG_LENGTH] for n, at in enumerate(starts)}


def from_tags(name: str, tags: Mapping[str, str]) -> str:
    """Reverse `as_tags`. The text is empty if there are no such tags."""
    parts = (tags.get(f"{name}.{n}") for n in count())
    return "".join(filter(None, takewhile(bool, parts)))


def manifest_tags(manifest: dict[str, Any]) -> dict[str, str]:
    """Return a manifest as experiment tags, so that a sweep can be read without its folder."""
    return as_tags(SWEEP_TAG, json.dumps(manifest))


def manifest_of(experiment: "Experiment") -> dict[str, Any] | None:
    """Return the manifest in an experiment's tags, or None if the experiment is not a sweep."""
    if not (text := from_tags(SWEEP_TAG, experiment.tags)):
        return None
    # If the manifest became shorter, stale tags follow it, which `raw_decode` ignores.
    declare_metrics(manifest := json.JSONDecoder().raw_decode(text)[0])
    return manifest


def sweep_name_in(tags: Mapping[str, str]) -> str | None:
    """Return the name of the sweep that an experiment with these tags belongs to, if any.

    The name is in the first tag, so a manifest whose update was interrupted still has it.
    """
    found = _NAME.search(tags.get(f"{SWEEP_TAG}.0", ""))
    return json.loads(found[1]) if found else None
