"""Read a sweep's progress from `status.json`, which the driver keeps current."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NotRequired, TypedDict

from filelock import FileLock, Timeout

from analysis.tracking.records import ErrorKind
from analysis.tracking.sweep_format import STATUS, STUDY_FORMAT, DataFacts, read_manifest
from fairneg.settings.config_errors import SettingValues

LOCK = "driver.lock"
_STATES = ("done", "pruned", "failed", "running")


class Failure(TypedDict):
    """A failed run."""

    config: str
    stage: str
    seed: int
    error: str | None
    error_kind: ErrorKind | None
    data_set: NotRequired[str]


class FrontPoint(TypedDict):
    """A config on the Pareto front so far, with its searched settings and its objectives."""

    id: str
    params: SettingValues
    valid: dict[str, float]
    missed_bound: bool


class Status(TypedDict, total=False):
    """A sweep's progress, as `read_status` describes it. `behind` names the unsynced stores."""

    state: str
    stage: str
    configs: dict[str, int]
    runs: int
    runs_running: int
    runs_left: int
    epochs: int
    seconds_left: float | None
    failures: list[Failure]
    front: list[FrontPoint]
    updated: float
    behind: list[str]
    name: str
    folder: str
    data: DataFacts
    error: str
    data_sets: dict[str, "Status"]


def study_status(data_sets: Mapping[str, Status]) -> Status:
    """Add up the statuses of a study's sweeps. It has finished only if all of them have."""
    parts = list(data_sets.values())
    states = {each["state"] for each in parts} or {"interrupted"}
    times = [each.get("seconds_left") for each in parts]
    return {
        "state": next(s for s in ("running", "interrupted", "failed", "finished") if s in states),
        "stage": "confirm" if all(each.get("stage") == "confirm" for each in parts) else "search",
        "configs": {state: sum(each["configs"][state] for each in parts) for state in _STATES},
        "runs": sum(each["runs"] for each in parts),
        "runs_running": sum(each.get("runs_running", 0) for each in parts),
        "runs_left": sum(each.get("runs_left", 0) for each in parts),
        "epochs": sum(each["epochs"] for each in parts),
        "seconds_left": None if None in times else sum(filter(None, times)),
        "failures": [
            failure | {"data_set": name}
            for name, each in data_sets.items()
            for failure in each["failures"]
        ],
        "front": [],
        "behind": sorted({store for each in parts for store in each.get("behind", ())}),
        "data_sets": dict(data_sets),
    }


def _has_driver(folder: Path) -> bool:
    try:
        with FileLock(folder / LOCK, timeout=0.2):
            return False
    except Timeout:
        return True
    except OSError:  # A folder that we cannot write to, such as a colleague's.
        return (folder / LOCK).exists()


def read_status(folder: str | os.PathLike[str]) -> Status:
    """Return the status of a sweep or a study, whether it is running or not.

    Args:
        folder: Its folder.

    Returns:
        A dict of JSON values. `state` is `running`, `finished`, `interrupted` or `failed`.
        `configs` counts the configs in each state, `runs` the ended runs, and `epochs` the epochs
        trained so far. `failures` lists the failed runs. `name`, `folder` and `data` identify the
        sweep. A study has the sums, and in place of `data`, each sweep's status in `data_sets`.

    Raises:
        InputError: `folder` does not hold a readable sweep.
    """
    folder = Path(folder)
    if STUDY_FORMAT.holds(folder):
        study = STUDY_FORMAT.read(folder)
        status = study_status({name: read_status(folder / name) for name in study["data_sets"]})
        status["state"] = "running" if _has_driver(folder) else status["state"]
        return status | {"name": study["name"], "folder": str(folder)}
    manifest, counts = read_manifest(folder), dict.fromkeys(_STATES, 0)
    status = Status(state="running", configs=counts, runs=0, epochs=0, failures=[])
    has_driver = _has_driver(folder)
    if (folder / STATUS).exists():
        status |= json.loads((folder / STATUS).read_bytes())
    if has_driver:
        status["state"] = "running"
    elif status["state"] == "running":
        status["state"] = "interrupted"
    if not has_driver:
        status |= {"runs_running": 0, "seconds_left": None}
    return status | {"name": manifest["name"], "folder": str(folder), "data": manifest["data"]}
