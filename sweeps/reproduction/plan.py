"""The settings of each of the paper's tables, and the specs of its sweeps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.summaries import ConfigSummary, grouped_by, summarise_configs
from fairneg.data import Dataset
from fairneg.methods.registry import builtin_methods
from search_spaces import yaml_text

Part = dict[str, Any]  # One table, as `reproduction.json` holds it.
RECIPE = yaml_text.parse(Path(__file__).with_name("recorded.yaml").read_text("utf-8"))[0]
PAPER = pd.read_csv(Path(__file__).with_name("paper.csv"), index_col=[0, 1, 2, 3]).to_dict("index")


def plan_table(name: str, data: Dataset, backbone: str, methods: Sequence[str]) -> Part:
    """Return the plan for one table: each method's recorded settings, or why it is not run."""
    tuned, settings, not_run = RECIPE["tuned"].get(name, {}).get(backbone, {}), {}, {}
    for method, cls in ((each, builtin_methods()[each]) for each in methods):
        if reason := cls.objection(data):
            not_run[method] = reason
        elif cls.has_backbone or backbone == "mf":
            settings[method] = tuned.get(method, RECIPE["untuned"][backbone])
        else:
            not_run[method] = "it has no backbone, so it is listed under mf."
    part: Part = {"data": name, "fingerprint": data.fingerprint, "backbone": backbone}
    part |= {"settings": settings, "tuned": [method for method in settings if method in tuned]}
    return part | {"not_run": not_run, "rows": [], "gains": []}


def sweep_spec(part: Part, is_search: bool) -> dict[str, Any]:
    """Return a table's search, or its test, re-ranked to the disparity of the paper's FairNeg."""
    if is_search:
        return dict(RECIPE["search"][part["backbone"]], methods=list(part["settings"]))
    bounds = [PAPER[part["data"], part["backbone"], "fairneg", 20]["recall_disp"]]
    return dict(RECIPE["test"][part["backbone"]], methods=part["settings"], rerank_bounds=bounds)


def _merit(summary: ConfigSummary) -> float:
    is_for_utility = summary["method"] in RECIPE["tuned_for_utility"]
    disparity = 0 if is_for_utility else summary["valid"]["recall_disp_at_20"]
    return summary["valid"]["ndcg_at_20"] * (1 - disparity)


def best_hyperparameters(runs: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return each method's hyperparameters with the highest merit on validation."""
    methods = grouped_by(summarise_configs(runs), "method")
    best = {method: max(configs, key=_merit)["params"] for method, configs in methods.items()}
    return {m: {k: v for k, v in best[m].items() if k not in ("backbone", "ks")} for m in best}
