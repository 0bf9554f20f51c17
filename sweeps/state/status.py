"""Read a sweep's progress from `status.json`, which the driver keeps current."""

import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from analysis.tracking.sweep_format import STATUS, SWEEP_FORMAT

LOCK = "driver.lock"


def _has_driver(folder: Path) -> bool:
    try:
        with FileLock(folder / LOCK, timeout=0.2):
            return False
    except Timeout:
        return True
    except OSError:  # A folder that we cannot write to, such as a colleague's.
        return (folder / LOCK).exists()


def read_status(folder: str | os.PathLike[str]) -> dict[str, Any]:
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
    manifest = SWEEP_FORMAT.read(folder)
    status: dict[str, Any] = {
        "state": "running",
        "configs": {"done": 0, "pruned": 0, "failed": 0, "running": 0},
        "runs": 0,
        "epochs": 0,
        "failures": [],
    }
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
