"""Read a sweep's progress from `status.json`, which the driver keeps current."""

import json
import os
from pathlib import Path
from typing import TypedDict

from filelock import FileLock, Timeout

from analysis.tracking.records import ErrorKind
from analysis.tracking.sweep_format import STATUS, DataFacts, read_manifest
from fairneg.settings.config_errors import SettingValues

LOCK = "driver.lock"


class Failure(TypedDict):
    """A failed run."""

    config: str
    stage: str
    seed: int
    error: str | None
    error_kind: ErrorKind | None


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


def _has_driver(folder: Path) -> bool:
    try:
        with FileLock(folder / LOCK, timeout=0.2):
            return False
    except Timeout:
        return True
    except OSError:  # A folder that we cannot write to, such as a colleague's.
        return (folder / LOCK).exists()


def read_status(folder: str | os.PathLike[str]) -> Status:
    """Return the status of a sweep, whether it is running or not.

    Args:
        folder: The sweep's folder.

    Returns:
        A dict of JSON values. `state` is `running`, `finished`, `interrupted` or `failed`.
        `configs` counts the configs in each state, `runs` the ended runs, and `epochs` the epochs
        trained so far. `failures` lists the failed runs. `name`, `folder` and `data` identify the
        sweep.

    Raises:
        InputError: `folder` does not hold a readable sweep.
    """
    folder = Path(folder)
    manifest = read_manifest(folder)
    counts = {"done": 0, "pruned": 0, "failed": 0, "running": 0}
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
