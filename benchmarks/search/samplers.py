"""Hypervolume against epochs for each sampler, with and without pruning, on recorded curves.

Run `benchmarks.search.curves` first. The same command resumes.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from analysis.report.figures.charts import Chart, Panel, Series, method_styles
from analysis.report.figures.matplotlib_figures import draw
from benchmarks.search.curves import FOLDER, SPEC
from benchmarks.search.logs import QUARTER, RandomBaseline, search_log, with_search
from benchmarks.search.replay import recorded_epochs
from benchmarks.tables import print_table
from fairneg.system.storage import write_atomic

SAMPLERS = ("ehvi", "tpe", "nsga2", "random", "gp")
_EPOCH_FRACTIONS = np.linspace(0.02, QUARTER, 24)


def progress(curves: Path, logs: Path, sampler: str, prune: bool, seeds: int) -> np.ndarray:
    """Return the fraction of the baseline's hypervolume, by seed and fraction of its epochs."""
    epochs, folder = recorded_epochs(curves), logs / curves.name
    baseline = RandomBaseline(
        search_log(
            folder / "pool.json",
            with_search(SPEC, "random", prune=False, seed=1000, trials=10**4),
            epochs,
        )
    )
    found = []
    for seed in range(seeds):
        file = folder / f"{sampler}-{prune}-{seed}.json"
        spec = with_search(SPEC, sampler, prune, seed, trials=10**4)
        log = search_log(file, spec, epochs, lambda log: log[-1, 1] > QUARTER * baseline.epochs)
        spent, volumes = baseline.fractions(log)
        found.append(np.append(0, volumes)[np.searchsorted(spent, _EPOCH_FRACTIONS, side="right")])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=Path, default=FOLDER)
    parser.add_argument("--logs", type=Path, default=Path("runs/searches/grid"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/samplers.png"))
    options = parser.parse_args()
    datasets = sorted(options.curves.iterdir())
    styles = method_styles(dict.fromkeys(SAMPLERS, False), None)
    labels = "share of the epochs of 100 random configs", "share of their hypervolume"
    panels = [
        Panel(f"{each.name} (dashed: no pruning)", *labels, [], y_range=(0.4, 1.1))
        for each in datasets
    ]
    rows = []
    for sampler, prune in itertools.product(SAMPLERS, (True, False)):
        rows.append({"sampler": sampler, "pruning": "yes" if prune else "no"})
        for curves, panel in zip(datasets, panels, strict=True):
            found = progress(curves, options.logs, sampler, prune, options.seeds)
            last, kind = found[:, -1], "line" if prune else "dashes"
            panel.series.append(
                Series(styles[sampler], _EPOCH_FRACTIONS, np.median(found, 0), kind)
            )
            rows[-1][curves.name] = f"{np.median(last):.3f} ({last.min():.2f} to {last.max():.2f})"
        print(rows[-1], flush=True)
    print_table(rows)
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    write_atomic(options.figure, draw(Chart("samplers", "", "", panels))["png"])


if __name__ == "__main__":
    main()
