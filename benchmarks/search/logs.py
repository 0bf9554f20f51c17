"""Cache searches as JSON logs, so that a benchmark resumes, and score them against a baseline."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from analysis.pareto import hypervolume
from benchmarks.search.replay import Epochs, search
from fairneg.system.storage import write_json

RANDOM_CONFIGS, QUARTER = 100, 0.25
_SUBSETS = 500


def with_search(
    spec: dict[str, Any], sampler: str, prune: bool, seed: int, trials: int
) -> dict[str, Any]:
    """Return `spec` with the given search options and number of trials."""
    return spec | {"trials": trials, "search": {"sampler": sampler, "prune": prune, "seed": seed}}


def search_log(
    file: Path,
    spec: dict[str, Any],
    epochs: Epochs,
    should_stop: Callable[[np.ndarray], bool] | None = None,
) -> np.ndarray:
    """Return a search's log from `file`, after running the search if the file is missing.

    The log has one row per config: the trials and epochs so far, and the config's costs, which are
    NaN if it was pruned or failed. The search ends early once `should_stop(log)` is true.
    """
    if not file.exists():
        rows = []
        for trials, spent, costs in search(spec, epochs):
            rows.append([trials, spent, *([None] * 2 if costs is None else costs.tolist())])
            if should_stop is not None and should_stop(np.array(rows, float)):
                break
        file.parent.mkdir(parents=True, exist_ok=True)
        write_json(file, rows, indent=None)
    return np.array(json.loads(file.read_bytes()), float)


class RandomBaseline:
    """The median hypervolume and epochs of 100 unpruned random configs, over subsets of a pool.

    The reference point is the pool's median NDCG, which leaves collapsed models out, and the worst
    disparity among the configs that reach it.
    """

    def __init__(self, pool: np.ndarray) -> None:
        costs, epochs = pool[:, 2:], np.diff(pool[:, 1], prepend=0)
        median = np.nanmedian(costs[:, 0])
        self.reference = np.array([median, costs[costs[:, 0] <= median, 1].max()])
        rng = np.random.default_rng(0)
        subsets = [rng.permutation(len(pool))[:RANDOM_CONFIGS] for _ in range(_SUBSETS)]
        self.volume = float(np.median([hypervolume(costs[s], self.reference) for s in subsets]))
        self.epochs = float(np.median([epochs[subset].sum() for subset in subsets]))

    def fractions(self, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractions of the baseline's epochs and hypervolume after each config."""
        volumes = [hypervolume(log[:end, 2:], self.reference) for end in range(1, len(log) + 1)]
        return log[:, 1] / self.epochs, np.array(volumes) / self.volume

    def is_reached(self, log: np.ndarray) -> bool:
        return hypervolume(log[:, 2:], self.reference) >= self.volume

    def epochs_needed(self, log: np.ndarray) -> float:
        """Return the fraction of the baseline's epochs needed to match its hypervolume, or inf."""
        spent, volumes = self.fractions(log)
        return float(spent[volumes >= 1].min(initial=np.inf))
