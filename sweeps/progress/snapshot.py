"""Sum up a running sweep, for `status.json` and the live display."""

import time
from collections import defaultdict
from statistics import fmean
from typing import Any

from sweeps.search.coordinator import Coordinator
from sweeps.state.records import FAILED, RunRecord


def _work_left(left: dict[str, int], durations: dict[str, list[float]]) -> float:
    typical = {label: fmean(seconds) for label, seconds in durations.items()}
    return sum(n * typical.get(label, fmean(typical.values())) for label, n in left.items())


def snapshot(coordinator: Coordinator, active_runs: list[RunRecord], slots: int) -> dict[str, Any]:
    """The counts, the estimate of the time left, and the front so far."""
    durations: dict[str, list[float]] = defaultdict(list)
    failures = []
    for trial in coordinator.trials.values():
        for run in trial.runs.values():
            durations[trial.config.label].append(run.seconds)
            if run.state == FAILED:
                failures.append(
                    {key: vars(run)[key] for key in ("config", "stage", "seed", "error")}
                )
    left, objectives = coordinator.runs_left(), coordinator.spec.objectives
    front = [
        {"id": e.config.id, "params": e.config.point, "valid": {k: e.valid[k] for k in objectives}}
        for e in coordinator.front(list(coordinator.trials.values()))
        if e.valid
    ]
    work = (
        _work_left(left, durations) - sum(run.seconds for run in active_runs) if durations else None
    )
    return {
        "state": "running",
        "stage": "confirm"
        if all(search.searched for search in coordinator.searches.values())
        else "search",
        "configs": coordinator.counts(),
        "runs": coordinator.runs_ended,
        "runs_running": len(active_runs),
        "runs_left": sum(left.values()),
        "epochs": coordinator.epochs_ended + sum(run.epochs for run in active_runs),
        "seconds_left": None if work is None else max(work, 0) / slots,
        "failures": failures,
        "front": front,
        "updated": time.time(),
    }
