"""Measure the epochs that the default search needs to match 100 unpruned random configs.

It really trains FairNeg, in the search space of the preset `all`. The same command resumes.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.search.logs import QUARTER, RandomBaseline, search_log, with_search
from benchmarks.search.replay import trained_epochs
from benchmarks.tables import print_table
from fairneg import load_data
from search_spaces import load_spec

_POOL_SIZE = 500
_MAX_FRACTION = 0.3


def _percent(fraction: float) -> str:
    return f"{fraction:.1%}" if fraction <= _MAX_FRACTION else f"over {_MAX_FRACTION:.0%}"


def _interval(fractions: list[float]) -> str:
    """Return a confidence interval of at least 95% for the median, from two order statistics."""
    rank, ordered = int(binom.ppf(0.025, len(fractions), 0.5)), sorted(fractions)
    return f"{_percent(ordered[rank - 1])} to {_percent(ordered[-rank])}" if rank else "none"


def measure(source: str, logs: Path, seeds: int) -> dict[str, object]:
    """Run the searches on one data set, and return its row of the table."""
    data = load_data(source)
    spec = load_spec("all", ["methods=fairneg", "confirm_seeds=0"]).model_dump(mode="json")
    epochs, folder = trained_epochs(data), logs / data.name
    pool = search_log(
        folder / "pool.json",
        with_search(spec, "random", prune=False, seed=1000, trials=_POOL_SIZE),
        epochs,
    )
    baseline = RandomBaseline(pool)

    def should_stop(log: np.ndarray) -> bool:
        return baseline.is_reached(log) or log[-1, 1] > _MAX_FRACTION * baseline.epochs

    searches = (
        with_search(spec, "auto", prune=True, seed=seed, trials=10**4) for seed in range(seeds)
    )
    search_logs = [
        search_log(folder / f"auto-{n}.json", each, epochs, should_stop)
        for n, each in enumerate(searches)
    ]
    fractions = [baseline.epochs_needed(log) for log in search_logs]
    reached = [
        volumes[spent <= QUARTER][-1] for spent, volumes in map(baseline.fractions, search_logs)
    ]
    return {
        "data": data.name,
        "reference point": f"{-baseline.reference[0]:.3f}, {baseline.reference[1]:.3f}",
        "epochs of random": f"{baseline.epochs:,.0f}",
        "share needed, median": _percent(float(np.median(fractions))),
        "95% interval": _interval(fractions),
        "seeds within a quarter": f"{sum(each <= QUARTER for each in fractions)} of {seeds}",
        "hypervolume by a quarter, median": f"{np.median(reached):.1%}",
        "worst": f"{min(reached):.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+")
    parser.add_argument("--logs", type=Path, default=Path("runs/searches/live"))
    parser.add_argument("--seeds", type=int, default=11)
    options = parser.parse_args()
    print_table([measure(source, options.logs, options.seeds) for source in options.data])


if __name__ == "__main__":
    main()
