"""Evaluate the methods at their defaults with MF, on the test split over 5 seeds.

The defaults were chosen on validation; nothing is tuned here. The same command resumes.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.tables import print_table
from fairneg import load_data, train
from fairneg.data import Dataset
from fairneg.system.storage import write_json

SEEDS = range(100, 105)
PAPER_METRICS = ("recall_disp", "recall_min", "recall_avg", "ndcg", "precision", "recall")
# The data, the metrics to show, and each row's settings.
TABLES: dict[str, tuple[str, tuple[str, ...], list[dict[str, Any]]]] = {
    "baselines": (
        "ml1m-2",
        ("recall_disp", "ndcg"),
        [{"method": "uns", "lr": 0.002}]
        + [{"method": name} for name in ("uns", "nncf", "dns", "reg", "dpr")],
    ),
    "fairgan": (
        "ml1m-2",
        ("ndcg", "gini"),
        [{"method": "fairgan", "alpha": alpha} for alpha in (0.05, 0.15, 0.25)],
    ),
    "stratified-2": ("ml1m-2", PAPER_METRICS, [{"method": "stratified"}]),
    "stratified-4": ("ml1m-4", PAPER_METRICS, [{"method": "stratified"}]),
    "limits": (
        "amazon-2.csv",
        ("recall_disp", "ndcg"),
        [{"method": "stratified", "max_disparity": d} for d in (0.6, 0.45, 0.3, 0.15, 0.08, 0.02)],
    ),
}


def _test_metrics(folder: Path, data: Dataset, settings: dict[str, Any], seed: int) -> dict:
    file = folder / f"{data.fingerprint}_{'_'.join(map(str, settings.values()))}_{seed}.json"
    if not file.exists():
        write_json(file, train(data, settings, seed=seed).test)
    return json.loads(file.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    parser.add_argument("--files", type=Path, default=Path(), help="the folder of amazon-2.csv")
    parser.add_argument("--split-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/methods"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for source, metrics, cases in (TABLES[name] for name in options.tables):
        location = options.files / source if source.endswith(".csv") else source
        data, rows = load_data(location, split_seed=options.split_seed), []
        for settings in cases:
            runs = pd.DataFrame([_test_metrics(options.out, data, settings, s) for s in SEEDS])
            columns = {metric: runs[f"{metric}_at_20"] for metric in metrics}
            cells = {m: f"{c.mean():.4f} ± {c.std():.4f}" for m, c in columns.items()}
            rows.append({"data": data.name, **settings, **cells})
        print_table(rows)


if __name__ == "__main__":
    main()
