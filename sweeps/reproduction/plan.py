"""The sweep specs for one of the paper's tables: an optional search, then fixed configs."""

import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any, NotRequired, TypedDict

import pandas as pd

from analysis.pick import highest_utility
from analysis.summaries import summarise_configs
from fairneg.data import Dataset
from fairneg.methods.registry import builtin_methods
from fairneg.settings.config_errors import SettingValues
from search_spaces import yaml_text
from sweeps.reproduction import paper

# The methods beside the paper's. On catalogues this small, sparse_ease would only repeat ease.
METHODS = tuple(name for name in builtin_methods() if name != "sparse_ease")
DATA = ("ml1m-2", "ml1m-4", "amazon-2", "amazon-4")
BACKBONES = ("mf", "lightgcn")
KS = (20, 30)
_UTILITY, _DISPARITY = _OBJECTIVES = ("ndcg_at_20", "recall_disp_at_20")

Settings = dict[str, SettingValues]


class Row(TypedDict):
    """A test mean with its 95% interval over the seeds, and the paper's value."""

    method: str
    metric: str
    mean: float
    low: float | None
    high: float | None
    paper: float | None


class Gain(TypedDict):
    """A method's paired difference from UNS, with its 95% interval."""

    method: str
    metric: str
    verdict: str
    difference: float
    low: float | None
    high: float | None
    p_holm: float | None


class Part(TypedDict):
    """One table, as `reproduce` describes it. `folder` and `search` name its sweeps."""

    data: str
    fingerprint: str
    backbone: str
    settings: Settings
    tuned: list[str]
    not_run: dict[str, str]
    rows: list[Row]
    gains: list[Gain]
    search: NotRequired[str]
    trials: NotRequired[int]
    folder: NotRequired[str]
    rerank: NotRequired[float | None]


def _recorded() -> dict[str, Any]:
    text = resources.files(__package__).joinpath("recorded.yaml").read_text("utf-8")
    return dict(yaml_text.parse(text)[0])


def _common(backbone: str) -> SettingValues:
    return {"objectives": list(_OBJECTIVES), "base": {"backbone": backbone, "ks": list(KS)}}


def search_spec(
    backbone: str, methods: Sequence[str], trials: int, seeds: int = 2
) -> SettingValues:
    """Return a spec with the same budget and shared space for each method, plus its own space."""
    budget = {"trials": trials, "seeds": seeds, "confirm_seeds": 0}
    spec, space = _common(backbone), _recorded()["space"][backbone]
    spec["base"] |= {k: v for k, v in _recorded()["untuned"][backbone].items() if k not in space}
    return spec | budget | {"space": space, "methods": list(methods)}


def best_hyperparameters(runs: pd.DataFrame) -> Settings:
    """Return each method's hyperparameters with the highest validation NDCG x (1 - Recall-Disp).

    UNS gets its highest-utility config, so that utility gains are measured against its best.
    So do the baselines that the paper lacks, which have no means of their own to be fair.
    """
    summaries, chosen = summarise_configs(runs), {}
    for method in dict.fromkeys(summary["method"] for summary in summaries):
        candidates = [summary for summary in summaries if summary["method"] == method]
        best = max(
            candidates,
            key=lambda summary: summary["valid"][_UTILITY] * (1 - summary["valid"][_DISPARITY]),
        )
        if best["is_reference"] or (best["is_baseline"] and method not in paper.METHODS):
            best = highest_utility(candidates, _OBJECTIVES)
        chosen[method] = {k: v for k, v in best["params"].items() if k not in ("backbone", "ks")}
    return chosen


def plan_table(name: str, data: Dataset, backbone: str, methods: Sequence[str]) -> Part:
    """Return the plan for one table: each method's recorded settings, or why it is not run."""
    classes, recorded = {method: builtin_methods()[method] for method in methods}, _recorded()
    not_run = {m: reason for m, cls in classes.items() if (reason := cls.objection(data))}
    for method, cls in classes.items():
        if backbone != BACKBONES[0] and not cls.has_backbone:
            not_run.setdefault(method, f"it has no backbone, so it is listed under {BACKBONES[0]}.")
    tuned = recorded["tuned"].get(name, {}).get(backbone, {})
    settings = {
        method: tuned.get(method, recorded["untuned"][backbone] if cls.has_backbone else {})
        for method, cls in classes.items()
        if method not in not_run
    }
    return Part(
        data=name,
        fingerprint=data.fingerprint,
        backbone=backbone,
        settings=settings,
        tuned=[method for method in settings if method in tuned],
        not_run=not_run,
        rows=[],
        gains=[],
    )


def table_spec(backbone: str, settings: Settings, seeds: int, data: str) -> SettingValues:
    """Return a spec with one fixed config per method, tested on `seeds` fresh seeds.

    Each model is also re-ranked to the disparity of the paper's FairNeg on this data.
    """
    bound = paper.published(data, backbone, "fairneg", KS[0])["recall_disp"]
    search = {"search": {"sampler": "grid", "prune": False}, "seeds": 1, "confirm_seeds": seeds}
    return _common(backbone) | search | {"methods": settings, "rerank_bounds": [bound]}


def short_hash(value: Any) -> str:
    """Return a short hash for a folder name, so that other methods or settings get a new folder."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]
