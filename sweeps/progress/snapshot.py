"""Summarise a running sweep, for `status.json` and the live display."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from statistics import fmean

from analysis.tracking.records import CONFIRM, FAILED, RESPLIT, SEARCH, RunRecord
from sweeps.progress.expected_time import RunKind
from sweeps.search.coordinator import Coordinator
from sweeps.search.method_search import MethodSearch
from sweeps.state.status import Failure, FrontPoint, Status


def _expected_finalists(search: MethodSearch) -> float:
    """Add to the current finalists those to come: a front of n random points has about ln n."""
    n_fronts = 2 if search.arm.rerank_bounds else 1
    to_come = n_fronts * math.log(max(search.budget / max(search.n_settled, 1), 1))
    return min(max(len(search.finalists()), 1) + to_come, search.budget)


def _runs_left(coordinator: Coordinator) -> Counter[RunKind]:
    """Estimate the remaining runs of each kind."""
    left, time_budget = Counter[RunKind](), coordinator.spec.time_budget
    seconds = coordinator.wall_time.seconds
    for key in coordinator.open_runs:
        config, stage, _ = key.rsplit(".", 2)
        left[coordinator.trials[config].config.label, stage == SEARCH] += 1
    for label, search in coordinator.searches.items():
        if search.is_finished:
            continue
        settled = search.trials[: search.n_settled]
        to_propose = max(search.budget - len(search.trials), 0)
        runs = sum(len(trial.ended_runs(SEARCH)) for trial in settled) + len(search.seeds[SEARCH])
        if time_budget and seconds and not coordinator.out_of_time:
            to_propose = min(to_propose, round((time_budget / seconds - 1) * len(search.trials)))
        left[label, True] += round(to_propose * runs / (len(settled) + 1))
        per_finalist = len(search.seeds[CONFIRM]) + len(search.seeds[RESPLIT])
        left[label, False] += round(_expected_finalists(search) * per_finalist)
    return left


def _work_left(
    left: Counter[RunKind], durations: dict[RunKind, list[float]], expected: Mapping[RunKind, float]
) -> float:
    """Estimate the worker-seconds of the remaining runs, from each kind's mean time so far.

    A kind without a run yet errs from its `expected` time as its method's runs did, or else all.
    """
    means = {kind: fmean(seconds) for kind, seconds in durations.items()}

    def guess(kind: RunKind) -> float:
        known = [other for other in means if other[0] == kind[0]] or list(means)
        ratio = sum(map(means.__getitem__, known)) / sum(expected[k] for k in known) if known else 1
        return ratio * expected[kind]

    return sum(n * (means[kind] if kind in means else guess(kind)) for kind, n in left.items())


def snapshot(
    coordinator: Coordinator,
    active_runs: list[RunRecord],
    slots: int,
    expected: Mapping[RunKind, float],
) -> Status:
    """Return the status: counts, the estimated time left, and the Pareto front so far."""
    durations: dict[RunKind, list[float]] = defaultdict(list)
    failures: list[Failure] = []
    for trial in coordinator.trials.values():
        for run in trial.runs.values():
            durations[trial.config.label, run.stage == SEARCH].append(run.seconds)
            if run.state == FAILED:
                error, kind = run.error, run.error_kind
                failures.append(
                    Failure(
                        config=run.config,
                        stage=run.stage,
                        seed=run.seed,
                        error=error,
                        error_kind=kind,
                    )
                )
    left, objectives = _runs_left(coordinator), coordinator.spec.objectives
    front: list[FrontPoint] = [
        {
            "id": trial.config.id,
            "params": trial.config.point,
            "valid": {k: trial.valid[k] for k in objectives},
            "missed_bound": any(run.missed_bound for run in trial.runs.values()),
        }
        for trial in coordinator.front()
        if trial.valid
    ]
    work = _work_left(left, durations, expected) - sum(run.seconds for run in active_runs)
    search_is_over = all(search.is_finished for search in coordinator.searches.values())
    return {
        "state": "running",
        "stage": "confirm" if search_is_over else "search",
        "configs": coordinator.counts(),
        "runs": coordinator.runs_ended,
        "runs_running": len(active_runs),
        "runs_left": sum(left.values()),
        "epochs": coordinator.epochs_ended + sum(run.epochs for run in active_runs),
        "seconds_left": max(work, 0) / slots,
        "failures": failures,
        "front": front,
        "updated": time.time(),
    }
