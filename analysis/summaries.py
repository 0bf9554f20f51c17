"""Summarise runs by config: means over seeds, and membership of the Pareto fronts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from analysis.pareto import costs_of, on_front
from fairneg.errors import InputError
from fairneg.metrics import parse_metric

ConfigSummary = dict[str, Any]
# The method that gains and losses are measured against.
REFERENCE = "uns"


def objectives_of(runs: pd.DataFrame) -> list[str]:
    """Return the objectives of the (first) sweep that `runs` came from."""
    return list(next(iter(runs.attrs["sweeps"].values()))["spec"]["objectives"])


def protocols(runs: pd.DataFrame) -> set[tuple[str, bool]]:
    """Return the evaluation protocols in `runs`, as (data fingerprint, `mask_valid`) pairs.

    Metrics are comparable only within one protocol.
    """
    pairs = zip(runs["fingerprint"], runs["settings"], strict=True)
    return {(fingerprint, bool(settings.get("mask_valid"))) for fingerprint, settings in pairs}


def _require_comparable(runs: pd.DataFrame, objectives: Sequence[str]) -> None:
    if len(distinct := protocols(runs)) > 1:
        listed = "; ".join(f"data {data}, mask_valid={masks}" for data, masks in sorted(distinct))
        raise InputError(
            f"These runs are on different data or masking protocols ({listed}), and are never "
            "pooled. Analyse each sweep separately."
        )
    done = runs[runs["state"] == "done"]
    for key in objectives:
        parse_metric(key)
        missing = done[done[f"valid_{key}"].isna()] if f"valid_{key}" in done else done
        if len(missing):
            raise InputError(
                f"{missing['sweep'].iloc[0]} did not record {key}. "
                "Choose objectives whose cut-off is in that sweep's `ks`."
            )


def _mean_and_std(runs: pd.DataFrame, split: str) -> tuple[dict, dict]:
    """Return each config's mean and sample standard deviation of a split's metrics."""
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


def summarise_configs(
    runs: pd.DataFrame, objectives: Sequence[str] | None = None
) -> list[ConfigSummary]:
    """Summarise each finished config, as `fairneg front --json` prints it.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics that define the Pareto fronts. Defaults to the sweep's objectives.

    Returns:
        A dict per finished config, with its `id`, `method`, `params` and `seeds`, among others.
        `valid` holds the metrics' means over the search seeds, which decide `on_front` (among all
        methods) and `on_method_front`. `test` holds the means over the confirm seeds. It is None
        until all of them have succeeded, so that a mean never hides a failed seed. `valid_std`
        and `test_std` are sample standard deviations, and None with one seed.

    Raises:
        InputError: The runs differ in their data or `mask_valid`, or an objective is unknown or was
            not recorded.
    """
    objectives = list(objectives or objectives_of(runs))
    _require_comparable(runs, objectives)
    specs = {name: manifest["spec"] for name, manifest in runs.attrs["sweeps"].items()}
    runs = runs[runs["config_state"] == "done"].copy()
    runs.attrs = {}
    search, confirm = runs[runs["stage"] == "search"], runs[runs["stage"] == "confirm"]
    valid, valid_std = _mean_and_std(search, "valid")
    test, test_std = _mean_and_std(confirm, "test")
    seeds = runs[runs["state"] == "done"].groupby(["config", "stage"])["seed"].agg(list).to_dict()
    failed = runs[runs["state"] == "failed"].groupby("config")["seed"].agg(list).to_dict()
    summaries = []
    for first in search.drop_duplicates("config").itertuples():
        confirmed = seeds.get((first.config, "confirm"), [])
        needed = 1 if first.is_deterministic else max(specs[first.sweep]["confirm_seeds"], 1)
        complete = len(confirmed) >= needed and first.config not in failed
        summaries.append(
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
    mark_fronts(summaries, objectives)
    return summaries


def mark_fronts(summaries: list[ConfigSummary], objectives: Sequence[str]) -> None:
    """Set `on_front` and `on_method_front` in each summary, from its `method` and `valid`."""
    costs = costs_of([summary["valid"] for summary in summaries], objectives)
    methods = np.array([summary["method"] for summary in summaries], object)
    overall, within_method = on_front(costs), np.zeros(len(summaries), bool)
    for method in set(methods):
        within_method[methods == method] = on_front(costs[methods == method])
    for summary, is_overall, is_within_method in zip(
        summaries, overall, within_method, strict=True
    ):
        summary.update(on_front=bool(is_overall), on_method_front=bool(is_within_method))


def seed_values(runs: pd.DataFrame, stage: str, columns: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return, by config, the `columns` of its finished runs in one stage, indexed by seed."""
    done = runs[(runs["stage"] == stage) & (runs["state"] == "done")]
    # A new frame drops `attrs`, which pandas would copy at every operation.
    table = pd.DataFrame({key: done[key].to_numpy() for key in columns if len(done)}, done["seed"])
    return dict(iter(table.groupby(done["config"].to_numpy())))
