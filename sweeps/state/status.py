"""How far a sweep has come. The driver keeps `status.json` current."""

import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from analysis.tracking.sweep_format import SWEEP_FORMAT

STATUS, LOCK = "status.json", "driver.lock"


def _has_driver(folder: Path) -> bool:
    try:
        with FileLock(folder / LOCK, timeout=0.2):
            return False
    except Timeout:
        return True
    except OSError:  # A folder that we cannot write to, such as a colleague's.
        return (folder / LOCK).exists()


def read_status(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """The state of a sweep, also while it runs.

    `state` is running, finished, interrupted or failed. `configs` counts configs by state. `runs`
    counts ended runs, and `epochs` those trained so far. `failures` lists the failed runs.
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
    driven = _has_driver(folder)
    if (folder / STATUS).exists():
        status |= json.loads((folder / STATUS).read_bytes())
    if driven:
        status["state"] = "running"
    elif status["state"] == "running":
        status["state"] = "interrupted"
    if not driven:
        status |= {"runs_running": 0, "seconds_left": None}
    return status | {"name": manifest["name"], "folder": str(folder), "data": manifest["data"]}
