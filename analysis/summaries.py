"""From runs to configs: means over seeds, and who is on which front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from analysis.pareto import costs_of, on_front
from fairneg.errors import InputError
from fairneg.metrics import parse_metric

Entry = dict[str, Any]
# The method that gains and losses are measured against.
REFERENCE = "uns"


def objectives_of(runs: pd.DataFrame) -> list[str]:
    """The objectives of the (first) sweep that `runs` came from."""
    return list(next(iter(runs.attrs["sweeps"].values()))["spec"]["objectives"])


def protocols(runs: pd.DataFrame) -> set[tuple[str, bool]]:
    """Each distinct (data fingerprint, `mask_valid`). Metrics compare only within one."""
    pairs = zip(runs["fingerprint"], runs["settings"], strict=True)
    return {(fingerprint, bool(settings.get("mask_valid"))) for fingerprint, settings in pairs}


def _require_comparable(runs: pd.DataFrame, objectives: Sequence[str]) -> None:
    if len(found := protocols(runs)) > 1:
        listed = "; ".join(f"data {data}, mask_valid={masks}" for data, masks in sorted(found))
        raise InputError(
            f"These runs are on different data or masking protocols ({listed}), and are never "
            "pooled. Analyse each sweep by itself."
        )
    done = runs[runs["state"] == "done"]
    for key in objectives:
        parse_metric(key)
        lacking = done[done[f"valid_{key}"].isna()] if f"valid_{key}" in done else done
        if len(lacking):
            raise InputError(
                f"{lacking['sweep'].iloc[0]} did not record {key}. Choose objectives at its `ks`."
            )


def _moments(runs: pd.DataFrame, split: str) -> tuple[dict, dict]:
    """Each config's mean and sample standard deviation of a split's metrics."""
    names = {c: c.removeprefix(f"{split}_") for c in runs if c.startswith(f"{split}_")}
    grouped = runs[list(names)].rename(columns=names).groupby(runs["config"])
    means, deviations = (
        {
            config: {key: value for key, value in row.items() if not np.isnan(value)} or None
            for config, row in table.to_dict("index").items()
        }
        for table in (grouped.mean(), grouped.std())
    )
    return means, deviations


def summarise_configs(runs: pd.DataFrame, objectives: Sequence[str] | None = None) -> list[Entry]:
    """One entry per finished config, as `fairneg front --json` prints them.

    `valid` is the mean over the search seeds, and decides the fronts. `test` is the mean over the
    confirm seeds; it is None until all of them have finished well, so that a failed seed is never
    averaged away. `valid_std` and `test_std` are None with one seed.
    """
    objectives = list(objectives or objectives_of(runs))
    _require_comparable(runs, objectives)
    specs = {name: manifest["spec"] for name, manifest in runs.attrs["sweeps"].items()}
    runs = runs[runs["config_state"] == "done"].copy()
    runs.attrs = {}
    search, confirm = runs[runs["stage"] == "search"], runs[runs["stage"] == "confirm"]
    valid, valid_std = _moments(search, "valid")
    test, test_std = _moments(confirm, "test")
    seeds = runs[runs["state"] == "done"].groupby(["config", "stage"])["seed"].agg(list).to_dict()
    failed = runs[runs["state"] == "failed"].groupby("config")["seed"].agg(list).to_dict()
    entries = []
    for first in search.drop_duplicates("config").itertuples():
        confirmed = seeds.get((first.config, "confirm"), [])
        complete = (
            len(confirmed) >= max(specs[first.sweep]["confirm_seeds"], 1)
            and first.config not in failed
        )
        entries.append(
            {
                "id": first.config,
                "method": first.method,
                "params": first.params,
                "searched": first.searched,
                "is_default": bool(first.is_default),
                "is_baseline": bool(first.is_baseline),
                "is_reference": first.settings["method"] == REFERENCE,
                "seeds": seeds[first.config, "search"],
                "confirm_seeds": confirmed,
                "failed_seeds": failed.get(first.config, []),
                "constraints": specs[first.sweep].get("constraints", {}),
                "valid": valid[first.config],
                "valid_std": valid_std[first.config],
                "test": test[first.config] if complete else None,
                "test_std": test_std[first.config] if complete else None,
            }
        )
    mark_fronts(entries, objectives)
    return entries


def mark_fronts(entries: list[Entry], objectives: Sequence[str]) -> None:
    """Set `on_front` and `on_method_front` in entries that have `method` and `valid`."""
    costs = costs_of([entry["valid"] for entry in entries], objectives)
    methods = np.array([entry["method"] for entry in entries], object)
    overall, own = on_front(costs), np.zeros(len(entries), bool)
    for method in set(methods):
        own[methods == method] = on_front(costs[methods == method])
    for entry, is_overall, is_own in zip(entries, overall, own, strict=True):
        entry.update(on_front=bool(is_overall), on_method_front=bool(is_own))


def seed_values(runs: pd.DataFrame, stage: str, columns: Sequence[str]) -> dict[str, pd.DataFrame]:
    """By config, `columns` of its finished runs in one stage, indexed by seed."""
    done = runs[(runs["stage"] == stage) & (runs["state"] == "done")]
    # Built anew, since pandas copies `attrs` at every step.
    table = pd.DataFrame({key: done[key].to_numpy() for key in columns if len(done)}, done["seed"])
    return dict(iter(table.groupby(done["config"].to_numpy())))
