"""Measure the epochs that a sweep on later data saves by starting from the earlier sweep.

The earlier data are the given ones, one period back. Both later sweeps have the same spec and
search seed. A hypervolume is that of the validation front of the runs that have ended, with the
reference point of both sweeps' final fronts. Only the search runs. The same command resumes.
"""

import argparse
import json
import logging
from pathlib import Path

import numpy as np

from analysis.hypervolume import reference_point
from analysis.pareto import costs_of, hypervolume
from analysis.runs import recorded_runs
from analysis.summaries import summarise_configs
from analysis.tracking.records import RecordStore
from benchmarks.search.in_process import run_search
from benchmarks.tables import print_table
from fairneg import load_data
from fairneg.data.preprocessing.backtest import earlier_period
from sweeps.plan import plan_sweep


def _progress(folder: Path, corner: np.ndarray, objectives: list[str]) -> np.ndarray:
    """Return the epochs so far and the hypervolume, after each run."""
    summaries, rows, ended, epochs = summarise_configs(recorded_runs(folder, None)), [], set(), 0
    for run in sorted(RecordStore(folder).runs(), key=lambda run: run.ended):
        epochs += run.epochs
        ended.add(run.config)
        points = [each["valid"] for each in summaries if each["trained_config"] in ended]
        rows.append((epochs, hypervolume(costs_of(points, objectives), corner) if points else 0))
    return np.array(rows)


def _epochs_to(progress: np.ndarray, volume: float) -> str:
    reached = progress[progress[:, 1] >= volume, 0]
    return f"{reached[0]:.0f}" if len(reached) else "never"


def measure(source: str, seed: int, options: argparse.Namespace) -> dict[str, object]:
    later = load_data(source, split="date", **json.loads(options.prepare))
    changes = ["confirm_seeds=0", f"search.seed={seed}", *options.set]
    old, cold, warm = (options.out / f"{later.name}.{seed}.{n}" for n in ("old", "cold", "warm"))
    sweeps = ((old, earlier_period(later, 1), None), (cold, later, None), (warm, later, old))
    for out, data, start in sweeps:
        plan = plan_sweep(options.spec, data=data, out=out, overrides=changes, start_from=start)
        run_search(plan)
    objectives = list(plan.spec.objectives)
    fronts = [s for f in (cold, warm) for s in summarise_configs(recorded_runs(f, None))]
    reference = reference_point([each for each in fronts if each["on_front"]], objectives)
    corner = costs_of([reference], objectives)[0]
    alone, started = (_progress(folder, corner, objectives) for folder in (cold, warm))
    total, volume = alone[-1]
    return {
        "data": later.name,
        "seed": seed,
        "cold: epochs": f"{total:.0f}",
        "to its final volume": _epochs_to(alone, volume),
        "warm: to that volume": _epochs_to(started, volume),
        "to 99% of it": _epochs_to(started, 0.99 * volume),
        "warm at half the epochs": f"{started[started[:, 0] <= total / 2, 1][-1] / volume:.1%}",
        "cold then": f"{alone[alone[:, 0] <= total / 2, 1][-1] / volume:.1%}",
        "warm at its end": f"{started[-1, 1] / volume:.1%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="interactions with times")
    parser.add_argument("--prepare", default="{}", help="data options, as JSON")
    parser.add_argument("--spec", default="quick")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12], help="of the search")
    parser.add_argument("--out", type=Path, default=Path("runs/later-data"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print_table([measure(each, seed, options) for each in options.data for seed in options.seeds])


if __name__ == "__main__":
    main()
