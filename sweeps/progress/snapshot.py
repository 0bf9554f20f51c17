"""Sum up a running sweep, for `status.json` and the live display."""

import time
from collections import defaultdict
from statistics import fmean
from typing import Any

from sweeps.search.coordinator import Campaign
from sweeps.state.records import FAILED, RunRecord


def _work_left(left: dict[str, int], durations: dict[str, list[float]]) -> float:
    typical = {label: fmean(seconds) for label, seconds in durations.items()}
    return sum(n * typical.get(label, fmean(typical.values())) for label, n in left.items())


def snapshot(campaign: Campaign, flying: list[RunRecord], slots: int) -> dict[str, Any]:
    """The counts, the estimate of the time left, and the front so far."""
    durations: dict[str, list[float]] = defaultdict(list)
    failures = []
    for entry in campaign.entries.values():
        for run in entry.runs.values():
            durations[entry.config.label].append(run.seconds)
            if run.state == FAILED:
                failures.append(
                    {key: vars(run)[key] for key in ("config", "stage", "seed", "error")}
                )
    left, objectives = campaign.runs_left(), campaign.spec.objectives
    front = [
        {"id": e.config.id, "params": e.config.point, "valid": {k: e.valid[k] for k in objectives}}
        for e in campaign.front(list(campaign.entries.values()))
        if e.valid
    ]
    work = _work_left(left, durations) - sum(run.seconds for run in flying) if durations else None
    return {
        "state": "running",
        "stage": "confirm" if all(lane.searched for lane in campaign.lanes.values()) else "search",
        "configs": campaign.counts(),
        "runs": campaign.runs_ended,
        "runs_running": len(flying),
        "runs_left": sum(left.values()),
        "epochs": campaign.epochs_ended + sum(run.epochs for run in flying),
        "seconds_left": None if work is None else max(work, 0) / slots,
        "failures": failures,
        "front": front,
        "updated": time.time(),
    }
