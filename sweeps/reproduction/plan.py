"""The sweep specs for one of the paper's tables: an optional search, then fixed configs."""

import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import pandas as pd

from analysis.pick import highest_utility
from analysis.summaries import summarise_configs
from search_spaces import yaml_text
from sweeps.reproduction import paper

DATA = ("ml1m-2", "ml1m-4", "amazon-2", "amazon-4")
BACKBONES = ("mf", "lightgcn")
KS = (20, 30)
_UTILITY, _DISPARITY = _OBJECTIVES = ("ndcg_at_20", "recall_disp_at_20")

Settings = dict[str, dict[str, Any]]


def _recorded() -> dict[str, Any]:
    text = resources.files(__package__).joinpath("recorded.yaml").read_text("utf-8")
    return dict(yaml_text.parse(text)[0])


def _common(backbone: str) -> dict[str, Any]:
    return {"objectives": list(_OBJECTIVES), "base": {"backbone": backbone, "ks": list(KS)}}


def search_spec(
    backbone: str, methods: Sequence[str], trials: int, seeds: int = 2
) -> dict[str, Any]:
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


def recorded_settings(
    data: str, backbone: str, methods: dict[str, bool]
) -> tuple[Settings, set[str]]:
    """Return each method's settings from `recorded.yaml`, and the names of the tuned methods.

    `methods` maps each method's name to whether it has a backbone.
    """
    recorded = _recorded()
    tuned, untuned = (
        recorded["tuned"].get(data, {}).get(backbone, {}),
        recorded["untuned"][backbone],
    )
    settings = {
        name: tuned.get(name, untuned if has_backbone else {})
        for name, has_backbone in methods.items()
    }
    return settings, set(tuned)


def table_spec(backbone: str, settings: Settings, seeds: int, data: str) -> dict[str, Any]:
    """Return a spec with one fixed config per method, tested on `seeds` fresh seeds.

    Each model is also re-ranked to the disparity of the paper's FairNeg on this data.
    """
    bound = paper.published(data, backbone, "fairneg", KS[0])["recall_disp"]
    search = {"search": {"sampler": "grid", "prune": False}, "seeds": 1, "confirm_seeds": seeds}
    return _common(backbone) | search | {"methods": settings, "rerank_bounds": [bound]}


def short_hash(value: Any) -> str:
    """Return a short hash for a folder name, so that other methods or settings get a new folder."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]
