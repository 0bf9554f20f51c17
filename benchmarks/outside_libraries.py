"""Evaluate the lists of `implicit` and RecBole as they come, beside each library's own metrics.

Both then join a sweep, whose report has their re-ranked curves. A difference is an error.
"""

import argparse
import json
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from threadpoolctl import threadpool_limits

import fairneg
from benchmarks import peer
from fairneg.data import Dataset, Interactions

K, CANDIDATES = 20, 200


def implicit_lists(data: Dataset, file: Path, k: int = K) -> dict[str, float]:
    """Write ALS's candidates as a list per user, and return the library's test NDCG at k.

    Its precision and MAP divide by other numbers than trec_eval's, so they are left out.
    """
    from implicit.als import AlternatingLeastSquares
    from implicit.evaluation import ndcg_at_k

    def matrix(split: Interactions) -> scipy.sparse.csr_matrix:
        entries = np.ones(len(split), np.float32), split.items, split.starts.astype(np.int32)
        return scipy.sparse.csr_matrix(entries, (data.n_users, data.n_items), copy=True)

    assert data.test is not None
    train = matrix(data.train)
    with threadpool_limits(1, "blas"), warnings.catch_warnings(action="ignore"):
        model = AlternatingLeastSquares(8, 5.0, random_state=0, num_threads=1, use_gpu=False)
        model.fit(train, show_progress=False)
        items, scores = model.recommend(
            np.arange(data.n_users), train, min(CANDIDATES, data.n_items)
        )
        ndcg = ndcg_at_k(model, train, matrix(data.test), K=k, show_progress=False)
    columns = {"items": list(np.array(data.item_ids)[items]), "scores": list(scores)}
    pd.DataFrame({"user": data.user_ids, **columns}).to_csv(file, index=False)
    return {"ndcg": ndcg}


def recbole_lists(python: Path, data: Dataset, file: Path) -> dict[str, float]:
    """Write BPR's candidates for validation as rows, and return RecBole's validation metrics."""
    (folder := file.parent / "same").mkdir(exist_ok=True)
    users, items = np.array(data.user_ids), np.array(data.item_ids)
    for name, split in data.splits.items():
        pairs = {"user_id:token": users[split.users], "item_id:token": items[split.items]}
        pd.DataFrame(pairs).to_csv(folder / f"same.{name}.inter", sep="\t", index=False)
    script = Path(__file__).with_name("recbole_lists.py").absolute()
    command = [python, "-P", script, folder, file, str(K), str(min(CANDIDATES, data.n_items))]
    process = subprocess.run(command, cwd=file.parent, capture_output=True, text=True)
    if process.returncode:
        raise SystemExit(f"RecBole failed:\n{process.stderr[-3000:]}")
    return json.loads(process.stdout.splitlines()[-1])


def main() -> None:
    from sweeps import open_sweep, run_sweep

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2")
    parser.add_argument("--out", type=Path, default=Path("runs/outside-libraries"))
    parser.add_argument("--recbole-env", type=Path, default=Path("runs/recbole-env"))
    options = parser.parse_args()
    data, out = fairneg.load_data(options.data), options.out.absolute()
    out.mkdir(parents=True)
    als, bpr = out / "implicit.csv", out / "recbole.tsv"
    of_recbole = recbole_lists(peer.install(options.recbole_env), data, bpr)
    comparisons = [
        ("implicit, test", implicit_lists(data, als), fairneg.evaluate(als, data).test),
        ("RecBole, valid", of_recbole["valid"], fairneg.evaluate(bpr, data).valid),
        ("RecBole, test", of_recbole["test"], fairneg.evaluate(bpr, data, mask_valid=True).test),
    ]
    print("| lists | metric | theirs | ours |\n|---|---|---|---|")
    for name, theirs, ours in comparisons:
        for metric, value in theirs.items():
            print(f"| {name} | {metric} | {value:.6f} | {ours[f'{metric}_at_{K}']:.6f} |")
            if abs(value - ours[f"{metric}_at_{K}"]) > 1e-6:
                raise SystemExit("The metrics differ.")
    methods = {file.stem: {"method": "external", "scores": str(file)} for file in (als, bpr)}
    spec = {"methods": methods | {"ease": {}}, "trials": 2, "rerank_bounds": [0, 0.05, 0.1]}
    run_sweep(spec, data=data, out=out / "sweep", quiet=True)
    print(open_sweep(out / "sweep").configs.iloc[:, :3].to_string())


if __name__ == "__main__":
    main()
