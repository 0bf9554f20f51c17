"""The time to a hypervolume against the number of workers, for each sampler, on a simulated clock.

The target is the median hypervolume that the default search has after 200 runs on 2 workers. The
samplers are compared at 90% of it. Run `benchmarks.search.curves --coarse` first.
The same command resumes.
"""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path
from statistics import median

from analysis.report.figures.charts import Chart, Panel, Series, method_styles
from analysis.report.figures.matplotlib_figures import draw
from benchmarks.search.interpolated_curves import InterpolatedCurves
from benchmarks.search.logs import with_search
from benchmarks.search.simulated_cluster import Costs, SimulatedCluster
from benchmarks.tables import print_table
from fairneg.system.storage import write_atomic, write_json

WORKERS, GP_WORKERS, TARGET_RUNS = (1, 2, 8, 64, 256, 512), (2, 8, 64), 200
SAMPLERS = ("ehvi", "tpe", "random", "gp")
# A search that has not reached the target gives up after this many trials, plus 5 for each worker.
_MAX_TRIALS = 500
_TRIALS_PER_WORKER, _COMPARED_AT = 20, 0.9


class Benchmark:
    """Simulates searches on one data set's curves, and keeps their outcomes in `logs`."""

    def __init__(self, curves: Path, logs: Path, costs: Costs) -> None:
        self.curves, self.logs, self.costs = InterpolatedCurves(curves), logs / curves.name, costs
        self.logs.mkdir(parents=True, exist_ok=True)

    def outcome(
        self,
        name: str,
        sampler: str,
        workers: int,
        seed: int,
        should_stop: Callable[[SimulatedCluster], bool],
        trials: int = 100_000,
    ) -> dict[str, float]:
        """Return the state of a search at the moment when it stops."""
        if not (file := self.logs / f"{name}-{sampler}-{workers}-{seed}.json").exists():
            spec = with_search(self.curves.spec, sampler, True, seed, trials)
            cluster = SimulatedCluster(spec, self.curves, workers, self.costs)
            cluster.run_until(should_stop)
            state = {key: vars(cluster)[key] for key in ("now", "busy", "volume", "proposing")}
            write_json(file, state | {"trials": len(cluster.coordinator.trials)})
        return json.loads(file.read_bytes())

    def after_runs(self, sampler: str, seed: int) -> dict[str, float]:
        """Return the state of a search on 2 workers after `TARGET_RUNS` runs."""
        return self.outcome(
            "runs", sampler, 2, seed, lambda each: each.coordinator.runs_ended >= TARGET_RUNS
        )

    def until(self, target: float, sampler: str, workers: int, seed: int) -> dict[str, float]:
        """Return the state at the target, with the `minutes` to it: infinite if it was missed."""
        limit = _MAX_TRIALS + 5 * workers

        def should_stop(cluster: SimulatedCluster) -> bool:
            return cluster.volume >= target or len(cluster.coordinator.trials) >= limit

        state = self.outcome(f"target-{target:.6f}", sampler, workers, seed, should_stop)
        return state | {"minutes": state["now"] / 60 if state["volume"] >= target else math.inf}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("curves", type=Path, help="one data set's folder of curves")
    parser.add_argument("--logs", type=Path, default=Path("runs/searches/scaling"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--gp-seeds", type=int, default=1, help="Optuna's GP takes long")
    parser.add_argument("--run-ms", type=float, default=60, help="the driver's cost of a run")
    parser.add_argument("--report-ms", type=float, default=5, help="and of a report")
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/scaling.png"))
    options = parser.parse_args()
    costs = Costs(60, options.run_ms / 1000, options.report_ms / 1000)
    benchmark = Benchmark(options.curves, options.logs, costs)
    baseline = [benchmark.after_runs("ehvi", seed) for seed in range(options.seeds)]
    target, minutes = median(s["volume"] for s in baseline), median(s["now"] for s in baseline) / 60
    print(f"2 workers take {minutes:.0f} minutes for {TARGET_RUNS} runs.", flush=True)
    state = benchmark.outcome("busy", "ehvi", 256, 0, lambda _: False, 256 * _TRIALS_PER_WORKER)
    print(f"256 workers are {state['busy'] / state['now'] / 256:.1%} busy.", flush=True)
    styles, rows = method_styles(dict.fromkeys(SAMPLERS, False), None), []
    title = f"{options.curves.name}: time to {_COMPARED_AT:.0%} of the target"
    panel = Panel(title, "workers", "minutes", [], log_x=True)
    for sampler, share in [("ehvi", 1), *((sampler, _COMPARED_AT) for sampler in SAMPLERS)]:
        seeds = range(options.gp_seeds if sampler == "gp" else options.seeds)
        states = {
            workers: [benchmark.until(share * target, sampler, workers, seed) for seed in seeds]
            for workers in (GP_WORKERS if sampler == "gp" else WORKERS)
        }
        times = {w: median(state["minutes"] for state in each) for w, each in states.items()}
        if share < 1 and (reached := {w: t for w, t in times.items() if t < math.inf}):
            panel.series.append(Series(styles[sampler], [*reached], [*reached.values()], "joined"))
        seconds = median(state["proposing"] / state["trials"] for state in states[64])
        rows.append({"sampler": sampler, "minutes to": f"{share:.0%}"})
        rows[-1] |= {str(workers): f"{times.get(workers, math.nan):.1f}" for workers in WORKERS}
        rows[-1]["ms a proposal, on 64"] = f"{1000 * seconds:.0f}"
        print(rows[-1], flush=True)
    print_table(rows)
    write_atomic(options.figure, draw(Chart("scaling", "", "", [panel]))["png"])


if __name__ == "__main__":
    main()
