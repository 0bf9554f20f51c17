"""Run the real search without Ray, on recorded curves or on runs that are trained on demand."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from analysis.pareto import costs_of
from analysis.tracking.records import DONE, FAILED, ConfigRecord, RecordStore, RunRecord
from benchmarks.search.curves import curve_file, read_curve
from fairneg import Dataset, DivergedError, Trainer
from search_spaces import load_spec, plan_arms
from sweeps.search.coordinator import Coordinator

OBJECTIVES = ("ndcg_at_20", "recall_disp_at_20")

Epochs = Callable[[ConfigRecord, int], Iterator[dict[str, float]]]
"""A function that yields the history rows of one config on one seed."""


class NullRecordStore(RecordStore):
    def _write(self, kind: str, name: str, record: ConfigRecord | RunRecord) -> None:
        """Write nothing, since a replayed search never resumes."""


def recorded_epochs(folder: Path) -> Epochs:
    """Return an epoch source that reads one data set's files from `benchmarks.search.curves`."""
    read = cache(read_curve)
    return lambda config, seed: iter(
        read(curve_file(folder.parent, folder.name, config.point, seed))
    )


def trained_epochs(data: Dataset) -> Epochs:
    """Return an epoch source that trains each epoch when the search asks for it."""

    def epochs(config: ConfigRecord, seed: int) -> Iterator[dict[str, float]]:
        trainer = Trainer(data.without_test(), config.settings, seed)
        while not trainer.done:
            yield trainer.step()

    return epochs


def _execute(coordinator: Coordinator, run: RunRecord, epochs: Epochs) -> None:
    try:
        for row in epochs(coordinator.trials[run.config].config, run.seed):
            run.history.append(row)
            run.epochs += 1
            if coordinator.prune(run, after=run.epochs - 1):
                return
        run.state, run.valid = DONE, max(run.history, key=lambda row: row["f1_at_20"])
    except DivergedError:
        run.state = FAILED


def search(spec: dict[str, Any], epochs: Epochs) -> Iterator[tuple[int, int, np.ndarray | None]]:
    """Yield, as each config ends, the trials and epochs so far and its costs if it completed."""
    loaded = load_spec(spec)
    arms = plan_arms(loaded)
    coordinator = Coordinator(loaded, arms, NullRecordStore(Path("/nonexistent")))
    while run := coordinator.next_run():
        _execute(coordinator, run, epochs)
        coordinator.record(run)
        if not coordinator.open_runs:
            valid = coordinator.trials[run.config].valid
            costs = costs_of([valid], OBJECTIVES)[0] if valid else None
            yield len(coordinator.trials), coordinator.epochs_ended, costs
