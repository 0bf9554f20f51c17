"""The stored format of a sweep: its folder's manifest, and the copy in experiment tags."""

import json
from typing import TYPE_CHECKING, Any

from fairneg.storage import FolderFormat

if TYPE_CHECKING:
    from mlflow.entities import Experiment


SWEEP_FORMAT = FolderFormat("fairneg-sweep", 1, "sweep.json", "fairneg sweep")

DATABASE, ARTIFACTS = "mlflow.db", "artifacts"

SWEEP_TAG = "fairneg.sweep"

_TAG_LENGTH = 4000


def manifest_tags(manifest: dict[str, Any]) -> dict[str, str]:
    """A sweep's manifest as experiment tags, so that a server alone can describe the sweep."""
    text = json.dumps(manifest)
    starts = range(0, len(text), _TAG_LENGTH)
    return {f"{SWEEP_TAG}.{n}": text[at : at + _TAG_LENGTH] for n, at in enumerate(starts)}


def manifest_of(experiment: "Experiment") -> dict[str, Any] | None:
    """The manifest in an experiment's tags; None if it is not a sweep's."""
    count = sum(key.startswith(f"{SWEEP_TAG}.") for key in experiment.tags)
    text = "".join(experiment.tags[f"{SWEEP_TAG}.{n}"] for n in range(count))
    # A manifest that shrank leaves stale pieces after its end.
    return json.JSONDecoder().raw_decode(text)[0] if text else None
