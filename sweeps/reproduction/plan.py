"""The sweeps behind one of the paper's tables: a search if asked for, then fixed configs."""

import hashlib
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import pandas as pd

from analysis.pick import most_useful
from analysis.summaries import summarise_configs
from search_spaces import yaml_text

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


def search_spec(backbone: str, methods: Sequence[str], trials: int) -> dict[str, Any]:
    """Every method gets the same trials and shared space, and its own default space."""
    budget = {"trials": trials, "seeds": 2, "confirm_seeds": 0}
    return (
        _common(backbone)
        | budget
        | {"space": _recorded()["space"][backbone], "methods": list(methods)}
    )


def winners(runs: pd.DataFrame) -> Settings:
    """Each method's searched settings with the most validation NDCG x (1 - Recall-Disp).

    UNS gets its most useful config, so that no gain in utility is measured against a weaker one.
    """
    entries, chosen = summarise_configs(runs), {}
    for method in dict.fromkeys(entry["method"] for entry in entries):
        own = [entry for entry in entries if entry["method"] == method]
        best = max(own, key=lambda e: e["valid"][_UTILITY] * (1 - e["valid"][_DISPARITY]))
        best = most_useful(own, _OBJECTIVES) if best["is_reference"] else best
        chosen[method] = {key: best["params"][key] for key in best["searched"]}
    return chosen


def recorded_settings(
    data: str, backbone: str, methods: dict[str, bool]
) -> tuple[Settings, set[str]]:
    """The settings of each method, given whether it has a backbone, and which ones were tuned."""
    recorded = _recorded()
    tuned, others = recorded["tuned"].get(data, {}).get(backbone, {}), recorded["untuned"][backbone]
    settings = {name: tuned.get(name, others if has else {}) for name, has in methods.items()}
    return settings, set(tuned)


def table_spec(backbone: str, settings: Settings, seeds: int) -> dict[str, Any]:
    """One fixed config per method, tested on `seeds` fresh seeds."""
    search = {"search": {"sampler": "grid", "prune": False}, "seeds": 1, "confirm_seeds": seeds}
    return _common(backbone) | search | {"methods": settings}


def mark(value: Any) -> str:
    """A short hash, which gives other methods or settings a folder of their own."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:6]
