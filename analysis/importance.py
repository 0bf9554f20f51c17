"""How much of an objective's variance each searched setting explains."""

import warnings
from collections.abc import Sequence
from typing import Any

import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from analysis.summaries import Entry, objectives_of, summarise_configs

MIN_CONFIGS = 8
_WIDE = 20


def is_number(value: Any) -> bool:
    """Whether a setting's value can go on an axis."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def spans_magnitudes(values: Sequence[float]) -> bool:
    """Whether values are best seen on a logarithmic scale."""
    return min(values) > 0 and max(values) > _WIDE * min(values)


def _column(values: list[Any]) -> tuple[list[Any], BaseDistribution]:
    if all(map(is_number, values)):
        low, high = min(values), max(values)
        return list(map(float, values)), FloatDistribution(low, high, log=spans_magnitudes(values))
    names = list(map(str, values))
    return names, CategoricalDistribution(sorted(set(names)))


def _shares(entries: list[Entry], key: str) -> dict[str, float]:
    values = {name: [entry["params"][name] for entry in entries] for name in entries[0]["searched"]}
    columns = {name: _column(each) for name, each in values.items() if len({*map(str, each)}) > 1}
    if len(columns) < 2 or len({entry["valid"][key] for entry in entries}) < 2:
        return {}
    study = optuna.create_study()
    study.add_trials(
        optuna.trial.create_trial(
            params={name: column[row] for name, (column, _) in columns.items()},
            distributions={name: distribution for name, (_, distribution) in columns.items()},
            value=entry["valid"][key],
        )
        for row, entry in enumerate(entries)
    )
    forest = optuna.importance.FanovaImportanceEvaluator(n_trees=16, max_depth=6, seed=0)
    return optuna.importance.get_param_importances(study, evaluator=forest)


def importances(runs: pd.DataFrame, objectives: Sequence[str] | None = None) -> pd.DataFrame:
    """A row per `method`, `metric` and `setting`, with its `share` by fANOVA on validation.

    Shares are main effects (Hutter et al. 2014), scaled to sum to 1. A method needs two searched
    settings and `MIN_CONFIGS` finished configs.
    """
    objectives = list(objectives or objectives_of(runs))
    entries, rows = summarise_configs(runs, objectives), []
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for method in dict.fromkeys(entry["method"] for entry in entries):
            own = [entry for entry in entries if entry["method"] == method]
            for key in objectives if len(own) >= MIN_CONFIGS else ():
                rows += [(method, key, *share) for share in _shares(own, key).items()]
    return pd.DataFrame(rows, columns=["method", "metric", "setting", "share"])
