"""Check how often a pick's bound on Recall-Disp holds on test, with and without `--confidence`.

Each split gets a small sweep of a closed form and a sampled method, all re-ranked. Every pick that
qualifies is then trained on a new seed, and scored on test. With --dates, the splits are by date,
at that many moments. The same command resumes.
"""

import argparse
import json
import logging
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pandas as pd

from analysis import pick_config
from analysis.runs import recorded_runs
from analysis.tracking.records import FIRST_CONFIRM_SEED
from benchmarks.search.in_process import run_search
from benchmarks.tables import print_table
from fairneg import Dataset, load_data, train
from fairneg.data.preprocessing.backtest import earlier_period
from fairneg.system.storage import write_json
from sweeps.plan import plan_sweep

NDCG, DISPARITY, CONFIDENCE = "ndcg_at_20", "recall_disp_at_20", 0.9
LIMITS = (0.03, 0.05, 0.1, 0.15, 0.2, 0.3)
_SHORT = {"dim": 32, "epochs": 9, "eval_every": 3, "optimizer": "sparse_adam"}
SPEC = {
    "objectives": [NDCG, DISPARITY],
    "trials": 2,
    "seeds": 1,
    "confirm_seeds": 0,
    "rerank_bounds": "auto",
    "search": {"sampler": "random", "prune": False},
    "base": {"ks": [20]},
    "methods": {
        "ease": {
            "l2": {"low": 0.5, "high": 8, "log": True},
            "user_power": 0.25,
            "item_power": 0.25,
        },
        "stratified": _SHORT | {"l2": {"low": 0.006, "high": 0.08, "log": True}},
    },
}


def _picks(data: Dataset) -> Iterator[dict[str, object]]:
    with tempfile.TemporaryDirectory() as folder:
        run_search(plan_sweep(SPEC, data=data, out=Path(folder, "sweep")))
        runs = recorded_runs(Path(folder, "sweep"), None)

    @cache
    def tested(settings: str) -> dict[str, float]:
        return train(data, json.loads(settings), seed=FIRST_CONFIRM_SEED).test

    for limit in LIMITS:
        for confidence in (None, CONFIDENCE):
            pick = pick_config(runs, max_disparity=limit, confidence=confidence)
            if pick["qualifies"]:
                test = tested(json.dumps(pick["settings"]))
                row = {"limit": limit, "pick": f"at {confidence:.0%}" if confidence else "plain"}
                yield row | pick["risk"] | {"test": test[DISPARITY], "ndcg": test[NDCG]}


def _splits(source: str, options: argparse.Namespace) -> Iterator[tuple[str, Dataset]]:
    prepare = json.loads(options.prepare)
    if options.dates:
        data = load_data(source, split="date", **prepare)
        yield from ((f"date-{n}", earlier_period(data, n)) for n in range(options.dates))
        return
    for seed in range(options.first_split, options.first_split + options.splits):
        yield f"random-{seed}", load_data(source, split_seed=seed, **prepare)


def _summary(rows: pd.DataFrame) -> dict[str, object]:
    return {
        "splits": rows["split"].nunique(),
        "picks": len(rows),
        "bound held": f"{(rows['test'] <= rows['limit']).mean():.0%}",
        "predicted": f"{1 - rows['probability'].mean():.0%}",
        "within the 90% value": f"{(rows['test'] <= rows['upper']).mean():.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="data to add to the results in --out")
    parser.add_argument("--prepare", default="{}", help="data options, as JSON")
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--first-split", type=int, default=100)
    parser.add_argument("--dates", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    options.out.mkdir(parents=True, exist_ok=True)
    for source in options.data:
        for split, data in _splits(source, options):
            if not (file := options.out / f"{data.name}.{split}.json").exists():
                labels = {"data": data.name, "kind": split.partition("-")[0], "split": file.stem}
                write_json(file, [labels | row for row in _picks(data)])
    files = sorted(options.out.glob("*.json"))
    table = pd.DataFrame([row for file in files for row in json.loads(file.read_text())])
    for by in (["kind", "data", "pick"], ["kind", "pick"]):
        print_table([dict(zip(by, k, strict=True)) | _summary(v) for k, v in table.groupby(by)])
    ndcg = table.pivot_table("ndcg", ["kind", "split", "limit"], "pick").dropna()
    kept = (ndcg[f"at {CONFIDENCE:.0%}"] / ndcg["plain"]).groupby("kind").mean()
    print_table([{"kind": k, "NDCG kept by confidence": f"{v:.1%}"} for k, v in kept.items()])


if __name__ == "__main__":
    main()
