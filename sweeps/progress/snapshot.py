"""Summarise a running sweep, for `status.json` and the live display."""

import time
from collections import defaultdict
from statistics import fmean
from typing import Any

from analysis.tracking.records import FAILED, RunRecord
from sweeps.search.coordinator import Coordinator


def _work_left(left: dict[str, int], durations: dict[str, list[float]]) -> float:
    """Estimate the worker-seconds of the remaining runs from each method's mean run time."""
    mean_seconds = {label: fmean(seconds) for label, seconds in durations.items()}
    return sum(
        n * mean_seconds.get(label, fmean(mean_seconds.values())) for label, n in left.items()
    )


def snapshot(coordinator: Coordinator, active_runs: list[RunRecord], slots: int) -> dict[str, Any]:
    """Return the status: counts, the estimated time left, and the Pareto front so far."""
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
        {
            "id": trial.config.id,
            "params": trial.config.point,
            "valid": {k: trial.valid[k] for k in objectives},
        }
        for trial in coordinator.front()
        if trial.valid
    ]
    seconds_left = None
    if durations:
        work = _work_left(left, durations) - sum(run.seconds for run in active_runs)
        seconds_left = max(work, 0) / slots
    search_is_over = all(search.is_finished for search in coordinator.searches.values())
    return {
        "state": "running",
        "stage": "confirm" if search_is_over else "search",
        "configs": coordinator.counts(),
        "runs": coordinator.runs_ended,
        "runs_running": len(active_runs),
        "runs_left": sum(left.values()),
        "epochs": coordinator.epochs_ended + sum(run.epochs for run in active_runs),
        "seconds_left": seconds_left,
        "failures": failures,
        "front": front,
        "updated": time.time(),
    }
