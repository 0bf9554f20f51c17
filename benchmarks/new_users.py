"""Leave a fifth of the users out of training, and score their lists from `history`.

A new user's history is their training split, and their test split is scored, as for the others.
With `--refit`, each model is also trained again with its validation split, and scored likewise.
"""

import argparse
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.tables import print_table
from fairneg import Dataset, load_data, load_model, refit, save_model, train
from fairneg.evaluation import select_users
from fairneg.metrics import discounts, disparity

K = 20
MODELS = {
    "ease, re-ranked": {"method": "ease", "rerank": 0.02},
    "stratified": {"method": "stratified"},
    "uns, re-ranked": {"method": "uns", "lr": 0.002, "rerank": 0.02},
    "fairneg, LightGCN": {"method": "fairneg", "backbone": "lightgcn", "max_batches": 16},
}


def _of_users(data: Dataset, users: np.ndarray) -> Dataset:
    splits = {name: select_users(split, users) for name, split in data.splits.items()}
    return replace(data, user_ids=tuple(data.user_ids[user] for user in users), **splits)


def _pairs(data: Dataset, split: str) -> pd.DataFrame:
    pairs = data.splits[split]
    users, items = np.array(data.user_ids)[pairs.users], np.array(data.item_ids)[pairs.items]
    return pd.DataFrame({"user": users, "item": items, "group": data.item_groups[pairs.items]})


def _score(lists: pd.DataFrame, data: Dataset) -> tuple[float, float]:
    """Return the NDCG and the Recall-Disp of the lists on the test split."""
    test = _pairs(data, "test").merge(lists, how="left")
    users = test.assign(gain=1 / np.log2(test["rank"] + 1)).groupby("user")["gain"]
    ideal = discounts(K).cumsum()[np.minimum(users.size(), K) - 1]
    recalls = test["rank"].notna().groupby(test["group"]).mean().to_numpy()
    return (users.sum() / ideal).mean(), float(disparity(recalls))


def _measure(data: Dataset, settings: dict, seed: int, with_refit: bool) -> dict[str, float]:
    order = np.random.default_rng(seed).permutation(data.n_users)
    new, own = (_of_users(data, np.sort(part)) for part in np.split(order, [data.n_users // 5]))
    result = train(own.without_test(), settings, seed=seed, device="cpu")
    with tempfile.TemporaryDirectory() as folder:
        save_model(result, f"{folder}/split")
        model = load_model(f"{folder}/split")
        scores = {
            "own": _score(model.recommend(k=K, exclude="train"), own),
            "new": _score(model.recommend(k=K, history=_pairs(new, "train")), new),
        }
        if with_refit:  # Both leave out the validation items, which only the refit has trained on.
            save_model(refit(result), f"{folder}/refit")
            for name in ("split", "refit"):
                scores[name] = _score(load_model(f"{folder}/{name}").recommend(k=K), own)
    row = {
        f"{who} {name}": v
        for who in scores
        for name, v in zip(("NDCG", "Disp"), scores[who], strict=True)
    }
    return row | {"NDCG ratio": scores["new"][0] / scores["own"][0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--refit", action="store_true")
    options = parser.parse_args()
    rows = []
    for name, settings in MODELS.items():
        runs = pd.DataFrame(
            _measure(load_data(options.data, split_seed=seed), settings, seed, options.refit)
            for seed in range(options.splits)
        )
        worst = {
            "lowest ratio": runs["NDCG ratio"].min(),
            "highest new Disp": runs["new Disp"].max(),
        }
        rows.append(
            {"model": name} | {k: f"{v:.3f}" for k, v in (dict(runs.mean()) | worst).items()}
        )
    print_table(rows)


if __name__ == "__main__":
    main()
