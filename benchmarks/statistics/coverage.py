"""Check the 95% intervals against other splits, and the tests against one config's own seeds.

An interval covers if it holds the mean of the same config over all the other splits. Its width is
relative to 1.96 standard deviations between the splits.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.intervals import error_of_mean, intervals
from analysis.statistics import LEVEL, paired_p
from benchmarks.tables import print_table
from fairneg import Dataset, Result, Trainer, load_data
from fairneg.data.preprocessing.split import resplit
from fairneg.reranking.weights import Reranking

KEYS = {"ndcg_at_20": "NDCG", "recall_disp_at_20": "Recall-Disp"}
BOUND, FLOOR, COMPARISONS, POOL = 0.04, 0.9, 2000, 16
_SHORT = {"dim": 32, "lr": 0.01, "epochs": 12, "eval_every": 2, "optimizer": "sparse_adam"}
CONFIGS: dict[str, dict[str, Any]] = {"ease": {"l2": 5}, "uns": _SHORT, "stratified": _SHORT}

Outcome = Result | Reranking


def _trained(data: Dataset, method: str, seed: int, **more: object) -> Trainer:
    trainer = Trainer(data, CONFIGS[method] | {"method": method, "ks": [20]} | more, seed)
    while not trainer.done:
        trainer.step()
    return trainer


def _mean_error(runs: Sequence[Outcome]) -> Any:
    return error_of_mean(tuple(run.test_error.to_text() for run in runs))


def _rows(runs: Sequence[Outcome]) -> list[dict[str, Any]]:
    tests = pd.DataFrame([run.test for run in runs])
    mean, std = tests.mean().to_dict(), tests.std().to_dict()
    ours, by_seeds = (intervals(mean, std, len(runs), e) for e in (_mean_error(runs), None))
    return [
        {"metric": key, "mean": mean[key], "low": ours[key][0], "high": ours[key][1]}
        | dict(
            zip(("seed_low", "seed_high"), by_seeds[key] if by_seeds else [np.nan] * 2, strict=True)
        )
        for key in mean
        if "/" not in key
    ]


def _on_splits(data: Dataset, splits: range, seeds: int) -> pd.DataFrame:
    rows = []
    for split in splits:
        fresh = resplit(data, split)
        for method in CONFIGS:
            numbers = range(split * seeds, split * seeds + (1 if method == "ease" else seeds))
            trainers = [_trained(fresh, method, seed) for seed in numbers]
            variants: dict[str, list[Outcome]] = {method: [each.result() for each in trainers]}
            if method == "ease":
                variants[f"ease@{BOUND}"] = trainers[0].rerank([BOUND], jackknife=True)
                floors = _trained(fresh, method, 0, rerank_for="exposure_floor")
                variants[f"ease, floor {FLOOR}"] = floors.rerank([FLOOR])
            rows += [
                row | {"config": name} for name, runs in variants.items() for row in _rows(runs)
            ]
    table = pd.DataFrame(rows)
    means = table.groupby(["config", "metric"])["mean"]
    others = (means.transform("sum") - table["mean"]) / (len(splits) - 1)
    table["covers"] = others.between(table["low"], table["high"])
    by_seeds = others.between(table["seed_low"], table["seed_high"])
    table["seeds cover"] = by_seeds.astype(float).where(table["seed_low"].notna())
    table["width"] = (table["high"] - table["low"]) / 2 / (1.96 * means.transform("std"))
    return table


def _false_alarms(data: Dataset, method: str) -> dict[str, str]:
    """Return how often two disjoint sets of one config's seeds are called different."""
    runs = [_trained(data, method, seed).result() for seed in range(POOL)]
    rng, rates = np.random.default_rng(0), {}
    for key, name in KEYS.items():
        values = np.array([run.test[key] for run in runs])
        deviations = np.array([run.test_error.deviations[key] for run in runs])
        for seeds in (2, 3, 5):
            alarms = 0
            for _ in range(COMPARISONS):
                ours, theirs = rng.permutation(POOL)[: 2 * seeds].reshape(2, seeds)
                error = (deviations[ours] - deviations[theirs]).mean(0).std(ddof=1)
                alarms += paired_p(values[ours] - values[theirs], error) < 1 - LEVEL
            rates[f"{name}, {seeds} seeds"] = f"{alarms / COMPARISONS:.1%}"
    return rates


def _summary(table: pd.DataFrame, by: list[str]) -> list[dict[str, str]]:
    def cell(rows: pd.DataFrame) -> str:
        return f"{rows['covers'].mean():.0%}, {rows['width'].mean():.1f}x"

    return [
        dict(zip(by, labels, strict=True))
        | {name: cell(rows[rows["metric"] == key]) for key, name in KEYS.items()}
        for labels, rows in table.groupby(by, sort=False)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="built-in names or interactions files")
    parser.add_argument("--splits", type=int, default=20)
    parser.add_argument("--first-split", type=int, default=0)
    parser.add_argument("--no-tests", action="store_true", help="check only the intervals")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    sets = {Path(source).stem: load_data(source) for source in options.data}
    splits = range(options.first_split, options.first_split + options.splits)
    table = pd.concat(
        _on_splits(data, splits, options.seeds).assign(data=name) for name, data in sets.items()
    )
    print("Coverage, and relative width:")
    for by in (["data", "config"], ["data"], ["config"]):
        print_table(_summary(table, by))
    overall = table.groupby("metric")[["covers", "width", "seeds cover"]].mean().round(3)
    print_table(overall.reset_index().to_dict("records"))
    by_config = table.pivot_table("covers", "metric", "config").round(2)
    print_table(by_config.reset_index().to_dict("records"))
    if options.no_tests:
        return
    print("Comparisons of one config with itself that are called different:")
    pairs = ((name, method) for name in sets for method in ("uns", "stratified"))
    print_table([{"data": n, "config": m} | _false_alarms(sets[n], m) for n, m in pairs])


if __name__ == "__main__":
    main()
