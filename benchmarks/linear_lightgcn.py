"""Compare LightGCN's quality with and without `max_batches`. The same command resumes."""

import argparse
import json
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.tables import print_table
from fairneg import Dataset, load_data, train
from fairneg.system.storage import write_json

_METRICS = ("ndcg_at_20", "recall_disp_at_20")


def _run(folder: Path, data: Dataset, settings: dict[str, Any], seed: int) -> dict[str, float]:
    file = folder / f"{data.fingerprint}_{'_'.join(map(str, settings.values()))}_{seed}.json"
    if not file.exists():
        result = train(data, settings, seed=seed, backbone="lightgcn", device="cpu")
        write_json(file, {key: result.test[key] for key in _METRICS} | {"epoch": result.best_epoch})
    return json.loads(file.read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=["ml1m-2"], help="names or files")
    parser.add_argument("--method", default="fairneg")
    parser.add_argument("--max-batches", type=int, nargs="+", default=[16])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/linear-lightgcn"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for data in map(load_data, options.data):
        rows = []
        for limit in (*options.max_batches, None):
            settings = {"method": options.method, "max_batches": limit}
            runs = [_run(options.out, data, settings, seed) for seed in range(options.seeds)]
            means = {key: f"{mean:.4g}" for key, mean in pd.DataFrame(runs).mean().items()}
            steps = limit or -(-len(data.train) // 1024)
            rows.append({"data": data.name, "max_batches": limit, "steps": steps} | means)
        print_table(rows)


if __name__ == "__main__":
    main()
