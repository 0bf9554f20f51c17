"""The stored format of a sweep: the manifest in its folder and in its experiment's tags."""

import json
from typing import TYPE_CHECKING, Any

from fairneg.storage import FolderFormat

if TYPE_CHECKING:
    from mlflow.entities import Experiment


SWEEP_FORMAT = FolderFormat("fairneg-sweep", 2, "sweep.json", "fairneg sweep")

DATABASE, ARTIFACTS = "mlflow.db", "artifacts"

SWEEP_TAG = "fairneg.sweep"

_TAG_LENGTH = 4000


def manifest_tags(manifest: dict[str, Any]) -> dict[str, str]:
    """Split a manifest into experiment tags, so that a sweep can be read without its folder."""
    text = json.dumps(manifest)
    starts = range(0, len(text), _TAG_LENGTH)
    return {f"{SWEEP_TAG}.{n}": text[at : at + _TAG_LENGTH] for n, at in enumerate(starts)}


def manifest_of(experiment: "Experiment") -> dict[str, Any] | None:
    """Return the manifest in an experiment's tags, or None if the experiment is not a sweep."""
    count = sum(key.startswith(f"{SWEEP_TAG}.") for key in experiment.tags)
    text = "".join(experiment.tags[f"{SWEEP_TAG}.{n}"] for n in range(count))
    # If the manifest became shorter, stale tags follow it, which `raw_decode` ignores.
    return json.JSONDecoder().raw_decode(text)[0] if text else None
