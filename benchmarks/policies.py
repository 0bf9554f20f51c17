"""Measure overlapping groups, two attributes and floors, and recompute them from served lists.

Each case re-ranks one closed form. Its point is chosen on validation, and the table is on test.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.scaling import peak_gigabytes
from benchmarks.tables import print_machine, print_table
from fairneg import Dataset, Result, Trainer, load_data, load_model, save_model, train

NDCG, K = "ndcg_at_20", 20
EASE = {"method": "ease", "user_power": 0.25, "item_power": 0.25}


def _top_groups(folder: Path, column: str, count: int) -> list[str]:
    rows = pd.read_csv(folder / "interactions.csv").merge(pd.read_csv(folder / "items.csv"))
    return list(rows[column].str.split("|").explode().value_counts().index[:count])


def case(name: str, folder: Path, seed: int) -> tuple[Dataset, dict[str, Any]]:
    """Return a case's data, and its settings."""
    options: dict[str, Any] = {"split_seed": seed, "several_groups": "all"}
    if name == "ml-1m":
        return load_data(folder, **options), EASE | {"l2": 3, "rerank": 0.02}
    if name == "yelp-city":
        options["groups"] = _top_groups(folder, "category", 8) + _top_groups(folder, "city", 6)
        options["group_col"] = "category", "city"
        return load_data(folder, **options), EASE | {"l2": 20, "rerank": 0.04}
    settings = {"method": "sparse_ease", "rerank_for": "exposure_floor", "rerank": 0.5}
    return load_data(folder, group_col="publisher", **options), settings


def served(result: Result, users: np.ndarray) -> tuple[pd.Series, pd.Series]:
    """Return each group's recall on test, and its exposure over its target, from a saved model."""
    data = result.data
    with tempfile.TemporaryDirectory() as folder:
        save_model(result, folder)
        lists = load_model(folder).recommend(np.array(data.user_ids)[users], K, "train")
    members = pd.DataFrame(
        [(id, g) for at, id in enumerate(data.item_ids) for g in data.membership.groups_of(at)],
        columns=["item", "group"],
    )
    ids = np.array(data.user_ids)[data.test.users], np.array(data.item_ids)[data.test.items]
    held_out = (
        pd.DataFrame({"user": ids[0], "item": ids[1]}).merge(lists, how="left").merge(members)
    )
    lists = lists.assign(gain=1 / np.log2(lists["rank"] + 1)).merge(members)
    sizes = members["group"].value_counts().sort_index()
    exposure = lists.groupby("group")["gain"].sum().reindex(sizes.index, fill_value=0)
    recalls = held_out["rank"].notna().groupby(held_out["group"]).mean()
    return recalls, exposure / exposure.sum() / (sizes / sizes.sum())


def measure(name: str, folder: Path, seed: int) -> dict[str, object]:
    data, settings = case(name, folder, seed)
    trainer = Trainer(data.without_test(), settings)
    trainer.step()
    started, memory = time.perf_counter(), peak_gigabytes()
    trainer.rerank([settings["rerank"]])
    cost = f"{time.perf_counter() - started:.1f} s, {peak_gigabytes() - memory:+.2f} GB"
    own, result = train(data, settings | {"rerank": None}), train(data, settings)
    recalls, exposure = served(result, np.flatnonzero(data.test.counts))
    row: dict[str, object] = {"data": name, "split": seed, "fit": cost}
    row["NDCG"] = f"{result.test[NDCG]:.4f}, {result.test[NDCG] / own.test[NDCG]:.1%}"
    if result.reranking.parity == "exposure_floor":
        near = (exposure >= 0.9 * settings["rerank"]).mean()
        row["reported"] = f"lowest {result.test['exposure_min_at_20']:.4f}"
        row["served"] = f"lowest {exposure.min():.4f}, {near:.2%} within a tenth of the floor"
        row["served"] += f"; lowest over all users {result.reranking.fitted_disparity:.3f}"
        return row | {"before": f"{np.count_nonzero(own.test_by_group.exposure == 0)} unseen"}
    keys = [f"recall_disp_at_20/{each}" for each in data.attributes] or ["recall_disp_at_20"]
    parts = [recalls.iloc[span] for span in data.membership.attributes.values()]
    row["reported"] = ", ".join(f"{result.test[key]:.4f}" for key in keys)
    row["served"] = ", ".join(f"{part.std(ddof=0) / part.mean():.4f}" for part in parts)
    return row | {"before": ", ".join(f"{own.test[key]:.3f}" for key in keys)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["douban-book", "ml-1m", "yelp-city"])
    parser.add_argument("--splits", type=int, nargs="+", default=[0, 1, 2])
    options, root = parser.parse_args(), Path(os.environ.get("FAIRNEG_DATA", "."))
    print_machine()
    for policy in ("recall", "exposure_floor"):  # This loads the kernels.
        train("demo", method="sparse_ease", rerank_for=policy, rerank=0.9)
    print_table([measure(n, root / n, seed) for n in options.cases for seed in options.splits])


if __name__ == "__main__":
    main()
