"""The epochs that the default search needs to match 100 unpruned random configs, by real training.

It searches FairNeg in the space of the preset `all`. The same command resumes.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.replay import trained
from benchmarks.search_logs import QUARTER, Target, logged, with_search
from benchmarks.tables import print_table
from fairneg import load_data
from search_spaces import load_spec

_POOL = 500
_GIVE_UP = 0.3


def _percent(share: float) -> str:
    return f"{share:.1%}" if share <= _GIVE_UP else f"over {_GIVE_UP:.0%}"


def _interval(shares: list[float]) -> str:
    """The two order statistics that hold the true median with a chance of 95% or more."""
    rank, ordered = int(binom.ppf(0.025, len(shares), 0.5)), sorted(shares)
    return f"{_percent(ordered[rank - 1])} to {_percent(ordered[-rank])}" if rank else "none"


def measure(source: str, logs: Path, seeds: int) -> dict[str, object]:
    """One data set's row."""
    data = load_data(source)
    spec = load_spec("all", ["methods=fairneg", "confirm_seeds=0"]).model_dump(mode="json")
    epochs, own = trained(data), logs / data.name
    randoms = logged(own / "pool.json", with_search(spec, "random", False, 1000, _POOL), epochs)
    target = Target(randoms)

    def enough(log: np.ndarray) -> bool:
        return target.is_reached(log) or log[-1, 1] > _GIVE_UP * target.epochs

    searches = (with_search(spec, "auto", True, seed, 10**4) for seed in range(seeds))
    found = [
        logged(own / f"auto-{n}.json", each, epochs, enough) for n, each in enumerate(searches)
    ]
    shares = [target.needed(log) for log in found]
    reached = [volumes[spent <= QUARTER][-1] for spent, volumes in map(target.shares, found)]
    return {
        "data": data.name,
        "reference point": f"{-target.corner[0]:.3f}, {target.corner[1]:.3f}",
        "epochs of random": f"{target.epochs:,.0f}",
        "share needed, median": _percent(float(np.median(shares))),
        "95% interval": _interval(shares),
        "seeds within a quarter": f"{sum(share <= QUARTER for share in shares)} of {seeds}",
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
