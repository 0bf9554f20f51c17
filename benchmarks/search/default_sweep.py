"""Run the default sweep on several splits, and compare it with the paper and with plain BPR.

Configs are chosen on validation. Every figure is on the test split, as a mean over the splits.
To save time, only the configs that are shown get their confirm runs. The same command resumes.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from analysis import load_runs, pick_config, summarise_configs
from analysis.hypervolume import reference_point
from analysis.pareto import costs_of, hypervolume
from analysis.report.tables.result_tables import PAPER_METRICS
from analysis.summaries import ConfigSummary, grouped_by
from analysis.tracking.records import FIRST_CONFIRM_SEED, mean_metrics
from benchmarks.presets import PLAIN_BPR
from benchmarks.tables import print_machine, print_table
from fairneg import Dataset, Trainer
from fairneg.data import load_data, save_data
from sweeps import read_status
from sweeps.reproduction.plan import PAPER

OBJECTIVES = NDCG, DISPARITY = ["ndcg_at_20", "recall_disp_at_20"]
# The limit given to `pick` on the data sets that the paper has.
MAX_DISPARITY = {"ml1m-2": 0.05, "ml1m-4": 0.025}
FAIR, CONFIRM_SEEDS = 0.015, 3


def _sweep(spec: str, data: Path, out: Path) -> pd.DataFrame:
    """Run the search as a user would, unless it has finished before, and return its runs."""
    if not (out.exists() and read_status(out)["state"] == "finished"):
        command = [sys.executable, "-m", "sweeps", "sweep", spec, f"--data={data}", f"--out={out}"]
        started = time.monotonic()
        subprocess.run([*command, "--set=confirm_seeds=0"], check=True, capture_output=True)
        print(f"{out.name}: {time.monotonic() - started:.0f} s", flush=True)
    return load_runs(out)


def _front(runs: pd.DataFrame) -> list[ConfigSummary]:
    return [summary for summary in summarise_configs(runs) if summary["on_front"]]


def _score_on_test(
    summaries: list[ConfigSummary], runs: pd.DataFrame, data: Dataset, seeds: int = 1
) -> None:
    """Fill in the test means that the first confirm seeds would give, where they are missing."""
    missing = (summary for summary in summaries if not summary["test"])
    for config, family in grouped_by(missing, "trained_config").items():
        settings = runs.loc[runs["config"] == config, "settings"].iloc[0]
        bounds = [each["params"]["rerank"] for each in family if each["is_reranked"]]
        tests = []
        for seed in range(1 if family[0]["is_deterministic"] else seeds):
            trainer = Trainer(data, settings, FIRST_CONFIRM_SEED + seed)
            while not trainer.done:
                trainer.step()
            points = {point.bound: point.test for point in trainer.rerank(bounds)}
            tests.append(points | {None: trainer.result().test})
        for each in family:
            each["test"] = mean_metrics([test[each["params"].get("rerank")] for test in tests])


def _against_paper(runs: pd.DataFrame, data: Path, limit: float) -> dict[str, dict[str, float]]:
    plain = [summary for summary in summarise_configs(runs) if summary["is_reference"]]
    chosen = {
        f"pick --max-disparity {limit}": pick_config(runs, max_disparity=limit),
        f"pick --max-disparity {FAIR}": pick_config(runs, max_disparity=FAIR),
        "the best UNS": max(plain, key=lambda summary: summary["valid"][NDCG]),
    }
    _score_on_test(list(chosen.values()), runs, load_data(data), CONFIRM_SEEDS)
    return {
        label: {name: summary["test"][f"{name}_at_20"] for name in PAPER_METRICS}
        for label, summary in chosen.items()
    }


def _hypervolume_ratios(ours: pd.DataFrame, plain: pd.DataFrame, data: Path) -> dict[str, float]:
    """Return the ratio of the two validation fronts' test hypervolumes, by reference point."""
    fronts = _front(ours), _front(plain)
    for front, runs in zip(fronts, (ours, plain), strict=True):
        _score_on_test(front, runs, load_data(data))
    references = {
        "from the fronts' worst values": reference_point([*fronts[0], *fronts[1]], OBJECTIVES),
        "from NDCG 0, disparity 1": {NDCG: 0, DISPARITY: 1},
    }
    ratios = {}
    for label, reference in references.items():
        corner = costs_of([reference], OBJECTIVES)[0]
        volumes = [
            hypervolume(costs_of([each["test"] for each in front], OBJECTIVES), corner)
            for front in fronts
        ]
        ratios[label] = volumes[0] / volumes[1]
    return ratios


def _print_against_paper(name: str, tables: list[pd.DataFrame]) -> None:
    means = sum(tables[1:], tables[0]) / len(tables)
    means["the paper's FairNeg, LightGCN"] = pd.Series(PAPER[name, "lightgcn", "fairneg", 20])
    print_table([{name: label, **column.map("{:.4f}".format)} for label, column in means.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="built-in names or interactions files")
    parser.add_argument("--splits", type=int, nargs="+", default=[0, 1, 2], help="split seeds")
    parser.add_argument("--out", type=Path, default=Path("runs/default-sweep"))
    options = parser.parse_args()
    print_machine()
    ratios = []
    for source in options.data:
        name, splits, by_split = Path(source).stem, [], []
        for seed in options.splits:
            data = options.out / f"{name}.{seed}.data"
            if not data.exists():
                save_data(load_data(source, split_seed=seed), data)
            ours = _sweep("quick", data, data.with_suffix(".default"))
            if name in MAX_DISPARITY:
                splits.append(pd.DataFrame(_against_paper(ours, data, MAX_DISPARITY[name])))
            else:
                plain = _sweep(str(PLAIN_BPR), data, data.with_suffix(".plain"))
                by_split.append(_hypervolume_ratios(ours, plain, data))
        if name in MAX_DISPARITY:
            _print_against_paper(name, splits)
        else:
            columns = pd.DataFrame(by_split).items()
            cells = {k: f"{np.mean(v):.2f} ({v.min():.2f} to {v.max():.2f})" for k, v in columns}
            ratios.append({"hypervolume ratio": name} | cells)
    if ratios:
        print_table(ratios)


if __name__ == "__main__":
    main()
