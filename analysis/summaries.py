"""Summarise runs by config: means over seeds, and membership of the Pareto fronts."""

import math
from collections.abc import Iterable, Sequence
from itertools import product, starmap
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from analysis.intervals import (
    FreshSplits,
    Intervals,
    Metrics,
    by_fresh_split,
    intervals,
    over_fresh_splits,
    sampling_errors,
)
from analysis.pareto import costs_of, on_front
from analysis.runs import trained_configs
from analysis.tracking.sweep_format import SweepManifest, attribute_groups
from fairneg.errors import InputError, argument
from fairneg.metrics import cell_name, noise_level, parse_metric
from fairneg.reranking.policies import policy_of
from fairneg.reranking.weights import BOUND_TOLERANCE
from fairneg.settings.config_errors import SettingValues
from fairneg.settings.protocols import protocol_of

Split = Literal["valid", "test"]
FrontFlag = Literal["on_front", "on_method_front"]
# The method that gains and losses are measured against.
REFERENCE = "uns"


class ConfigMeans(TypedDict):
    """A config, and its metrics' means over the search seeds and the confirm seeds."""

    id: str
    method: str
    settings: SettingValues
    valid: Metrics
    test: Metrics | None


class ConfigSummary(ConfigMeans):
    """A result of `summarise_configs`, which describes its keys."""

    params: SettingValues
    searched: list[str]
    is_default: bool
    is_baseline: bool
    is_reference: bool
    seeds: list[int]
    confirm_seeds: list[int]
    failed_seeds: list[int]
    constraints: Metrics
    valid_std: Metrics | None
    test_std: Metrics | None
    on_front: bool
    on_method_front: bool
    trained_config: str
    variant: str
    is_reranked: bool
    is_deterministic: bool
    same_as: str | None
    test_interval: Intervals | None
    interval_covers: list[str]
    noise_level: Metrics
    fresh_splits: FreshSplits | None
    missed_bound: bool


def means_on(config: ConfigMeans, split: Split) -> Metrics:
    """Return a config's means on one split. On test, there are none until it is confirmed."""
    return config[split] or {}


def objectives_of(runs: pd.DataFrame, given: Sequence[str] | None = None) -> list[str]:
    """Return the objectives `given`, or else those of the (first) sweep that `runs` came from."""
    return list(given or next(iter(runs.attrs["sweeps"].values()))["spec"]["objectives"])


def protocols(runs: pd.DataFrame) -> set[tuple[str, str]]:
    """Return the evaluation protocols in `runs`, as (data fingerprint, protocol's name) pairs.

    Metrics are comparable only within one protocol.
    """
    pairs = zip(runs["fingerprint"], runs["settings"], strict=True)
    return {(fingerprint, protocol_of(settings)) for fingerprint, settings in pairs}


def _require_comparable(runs: pd.DataFrame, objectives: Sequence[str]) -> None:
    if len(distinct := protocols(runs)) > 1:
        listed = "; ".join(f"data {data}, {name}" for data, name in sorted(distinct))
        raise InputError(
            f"These runs are on different data or protocols ({listed}), and are never "
            f"pooled. Analyse each sweep separately, or in a study, give {argument('data_set')}."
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
    """Return each config's mean and sample standard deviation of the metrics all its runs have."""
    names = {c: c.removeprefix(f"{split}_") for c in runs if c.startswith(f"{split}_")}
    grouped = runs[list(names)].rename(columns=names).groupby(runs["config"])
    in_every_run = grouped.count().eq(grouped.size(), axis=0)
    means, deviations = (
        {
            config: {key: value for key, value in row.items() if not np.isnan(value)} or None
            for config, row in table.where(in_every_run).to_dict("index").items()
        }
        for table in (grouped.mean(), grouped.std())
    )
    return means, deviations


def _noise_levels(valid: dict[str, float], manifest: SweepManifest) -> dict[str, float]:
    """Return the disparities that chance alone would give a fair model with this mean recall."""
    validation, levels = manifest.get("validation", {}), dict[str, float]()
    users = manifest["data"].get("user_groups", []) if validation else []
    for name, part in (("recall_disp", "groups"), ("intersection_disp", "cells")):
        keys = [key for key in valid if key.startswith(name) and "/" not in key]
        for groups in attribute_groups(manifest) if validation.get(part) and keys else ():
            names = groups if part == "groups" else starmap(cell_name, product(users, groups))
            sizes = [int(validation[part].get(each, 0)) for each in names]
            for key in keys:
                level = noise_level(valid[key.replace(name, "recall_avg")], sizes)
                levels[key] = max(level, levels.get(key, 0))
    return levels


def bound_metric(summary: ConfigSummary) -> str:
    """Return the key of the metric that a config's `rerank` bound limits."""
    settings = summary["settings"]
    ks = settings.get("ks") or [parse_metric(next(iter(summary["valid"])))[1]]
    return f"{policy_of(settings).metric}_at_{ks[0]}"


def _missed_bound(summary: ConfigSummary, recorded: Sequence[bool]) -> bool:
    """Return whether any seed missed the bound. If none recorded it, judge by the mean."""
    if recorded or not summary["is_reranked"]:
        return any(recorded)
    highest = summary["settings"]["rerank"] + BOUND_TOLERANCE
    return bool(summary["valid"].get(bound_metric(summary), 0) > highest)


def missed_bound_note(summary: ConfigSummary) -> str | None:
    """Return the sentence that goes with a config that missed its bound, or None for any other."""
    if not summary["missed_bound"]:
        return None
    settings = summary["settings"]
    return (
        f"{summary['id']} misses its bound of {settings['rerank']:g}: its "
        f"{policy_of(settings).term} on validation is "
        f"{summary['valid'][bound_metric(summary)]:.3f}."
    )


def summarise_configs(
    runs: pd.DataFrame, objectives: Sequence[str] | None = None
) -> list[ConfigSummary]:
    """Summarise each finished config, as `fairneg front --json` prints it.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics that define the Pareto fronts. Defaults to the sweep's objectives.

    Returns:
        A dict per finished config, with its `id`, `method`, `params` and `seeds`, among others.
        `settings` holds every train setting, so `fairneg.train(data, settings)` trains the config.
        `valid` holds the metrics' means over the search seeds, which decide `on_front` (among all
        methods) and `on_method_front` (within the `variant`). `test` holds the means over the
        confirm seeds. It is None until all of them have succeeded, so that a mean never hides a
        failed seed. `valid_std` and `test_std` are sample standard deviations, and None with one
        seed, which is all that a config with `is_deterministic` has.

        `test_interval` holds each test mean's 95% interval as `[low, high]`, or is None.
        `interval_covers` lists what it covers, of `seeds` and `users`. `noise_level` holds the
        validation disparities that sampling noise alone would give; it is empty for a sweep that
        did not store its group sizes. With `confirm_splits`, `fresh_splits` holds their number
        (`splits`), and the `test` means and their `test_interval` over those; otherwise None.

        A point of `rerank_bounds` has a dict too. Its `trained_config` is the config that it
        re-ranks, and its `variant` is `<method> + rerank`; otherwise these are `id` and `method`.
        `is_reranked` also covers the train setting `rerank`. If a point has the same validation
        metrics as its model or as a tighter bound, `same_as` is the id of that one; else None.
        `missed_bound` is true if `Reranking.missed_bound` was on any seed.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded.
    """
    objectives = objectives_of(runs, objectives)
    _require_comparable(runs, objectives)
    manifests = runs.attrs["sweeps"]
    specs = {name: manifest["spec"] for name, manifest in manifests.items()}
    runs = runs[runs["config_state"] == "done"].copy()
    runs.attrs = {}
    runs["trained_config"] = trained_configs(runs)
    errors, fresh = sampling_errors(runs), by_fresh_split(runs)
    runs = runs[runs["stage"] != "resplit"]
    done = runs[runs["state"] == "done"]
    search, confirm = done[done["stage"] == "search"], done[done["stage"] == "confirm"]
    valid, valid_std = _mean_and_std(search, "valid")
    test, test_std = _mean_and_std(confirm, "test")
    seeds = done.groupby(["config", "stage"])["seed"].agg(list).to_dict()
    failed = runs[runs["state"] == "failed"].groupby("config")["seed"].agg(list).to_dict()
    judged = done.reindex(columns=["config", "missed_bound"]).dropna()
    misses = judged.groupby("config")["missed_bound"].agg(list).to_dict()
    summaries: list[ConfigSummary] = []
    for first in search.drop_duplicates("config").itertuples():
        confirmed = seeds.get((first.config, "confirm"), [])
        is_deterministic = getattr(first, "is_deterministic", False) is True
        is_reranked = first.settings.get("rerank") is not None
        suffix = "" if first.trained_config == first.config else " + rerank"
        needed = 1 if is_deterministic else max(specs[first.sweep]["confirm_seeds"], 1)
        complete = len(confirmed) >= needed and first.config not in failed
        error, interval = errors.get(first.config), None
        if complete:
            interval = intervals(test[first.config], test_std[first.config], len(confirmed), error)
        covers = {"seeds": len(confirmed) > 1, "users": error is not None}
        by_split = fresh.get(first.config)
        summaries.append(
            {
                "id": first.config,
                "method": first.method,
                "params": first.params,
                "settings": dict(first.settings),
                "searched": first.searched,
                "is_default": bool(first.is_default),
                "is_baseline": bool(first.is_baseline),
                "is_reference": first.settings["method"] == REFERENCE and not is_reranked,
                "seeds": seeds[first.config, "search"],
                "confirm_seeds": confirmed,
                "failed_seeds": failed.get(first.config, []),
                "constraints": specs[first.sweep].get("constraints", {}),
                "valid": valid[first.config],
                "valid_std": valid_std[first.config],
                "test": test[first.config] if complete else None,
                "test_std": test_std[first.config] if complete else None,
                "on_front": False,
                "on_method_front": False,
                "trained_config": first.trained_config,
                "variant": first.method + suffix,
                "is_reranked": is_reranked,
                "is_deterministic": is_deterministic,
                "same_as": None,
                "test_interval": interval,
                "interval_covers": [name for name in covers if interval and covers[name]],
                "noise_level": _noise_levels(valid[first.config], manifests[first.sweep]),
                "fresh_splits": None if by_split is None else over_fresh_splits(by_split),
                "missed_bound": False,
            }
        )
        summaries[-1]["missed_bound"] = _missed_bound(summaries[-1], misses.get(first.config, []))
    _mark_identical_points(summaries)
    _mark_fronts(summaries, objectives)
    return summaries


def is_point(summary: ConfigSummary) -> bool:
    """Return whether this is a point of `rerank_bounds`, rather than a config that was trained."""
    return summary["trained_config"] != summary["id"]


def grouped_by(
    summaries: Iterable[ConfigSummary], key: Literal["method", "variant", "trained_config"]
) -> dict[str, list[ConfigSummary]]:
    """Group summaries by one of their fields, such as `variant`, in order of first appearance."""
    groups: dict[str, list[ConfigSummary]] = {}
    for summary in summaries:
        groups.setdefault(summary[key], []).append(summary)
    return groups


def distinct(summaries: Sequence[ConfigSummary]) -> list[ConfigSummary]:
    """Leave out each point whose `same_as` is also among these summaries."""
    ids = {summary["id"] for summary in summaries}
    kept: dict[str, ConfigSummary] = {}
    for summary in summaries:
        if summary["same_as"] not in ids:
            kept.setdefault(summary["same_as"] or summary["id"], summary)
    return list(kept.values())


def shown_params(summary: ConfigSummary) -> SettingValues:
    """Return the settings that tell a config from the others of its method, with any bound."""
    keys = [*summary["searched"], *(["rerank"] if summary["is_reranked"] else [])]
    return {key: summary["params"][key] for key in keys if key in summary["params"]}


def _same_metrics(ours: dict[str, float], theirs: dict[str, float]) -> bool:
    return all(math.isclose(ours[k], theirs[k], abs_tol=1e-9) for k in ours if k in theirs)


def _mark_identical_points(summaries: Sequence[ConfigSummary]) -> None:
    """Set `same_as`. Slack bounds repeat their model, and unreachable ones repeat each other."""
    for family in grouped_by(summaries, "trained_config").values():
        family.sort(key=lambda summary: summary["params"]["rerank"] if is_point(summary) else -1)
        for index, point in enumerate(family):
            equal = (s["id"] for s in family[:index] if _same_metrics(s["valid"], point["valid"]))
            point["same_as"] = next(equal, None)


def _mark_fronts(summaries: list[ConfigSummary], objectives: Sequence[str]) -> None:
    """Set `on_front` and `on_method_front` in each summary, from its `variant` and `valid`."""
    valid = {summary["id"]: summary["valid"] for summary in summaries}
    pools: list[tuple[FrontFlag, list[ConfigSummary]]] = [("on_front", summaries)]
    pools += [("on_method_front", pool) for pool in grouped_by(summaries, "variant").values()]
    for flag, pool in pools:
        # Identical points tie, even if rounding has put one of them ahead.
        costs = costs_of([valid[s["same_as"] or s["id"]] for s in pool], objectives)
        for summary, is_on in zip(pool, on_front(costs), strict=True):
            summary[flag] = bool(is_on)


def seed_values(runs: pd.DataFrame, stage: str, columns: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return, by config, the `columns` of its finished runs in one stage, indexed by seed."""
    done = runs[(runs["stage"] == stage) & (runs["state"] == "done")]
    # A new frame drops `attrs`, which pandas would copy at every operation.
    table = pd.DataFrame({key: done[key].to_numpy() for key in columns if len(done)}, done["seed"])
    return dict(iter(table.groupby(done["config"].to_numpy())))
