"""Hyperparameter importance: the share of an objective's variance that each one explains."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import optuna
import pandas as pd
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from analysis.summaries import ConfigSummary, grouped_by, is_point, objectives_of, summarise_configs

MIN_CONFIGS = 8
_LOG_SCALE_RATIO = 20


def is_number(value: Any) -> bool:
    """Return whether a hyperparameter value is numeric. Booleans are not."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def spans_magnitudes(values: Sequence[float]) -> bool:
    """Return whether the values are positive and spread widely enough for a log scale."""
    return min(values) > 0 and max(values) > _LOG_SCALE_RATIO * min(values)


def _values_and_distribution(values: list[Any]) -> tuple[list[Any], BaseDistribution]:
    if all(map(is_number, values)):
        low, high = min(values), max(values)
        return list(map(float, values)), FloatDistribution(low, high, log=spans_magnitudes(values))
    names = list(map(str, values))
    return names, CategoricalDistribution(sorted(set(names)))


def _varying(summaries: list[ConfigSummary]) -> dict[str, list[Any]]:
    """Return the values of each searched hyperparameter that differs among these configs."""
    values = {
        name: [summary["params"][name] for summary in summaries]
        for name in summaries[0]["searched"]
    }
    return {name: each for name, each in values.items() if len({*map(str, each)}) > 1}


def why_no_importances(finished: list[ConfigSummary], states: Mapping[str, int]) -> str:
    """Say why `importances` leaves out a method, given the number of its configs by state."""
    if not finished:
        return "none of its configs finished"
    searched = finished[0]["searched"]
    if len(searched) < 2:
        only = f"only {searched[0]}" if searched else "none of its settings"
        return f"{only} was searched, and a ranking takes two"
    if len(finished) < MIN_CONFIGS:
        rest = ", ".join(f"{count} {state}" for state, count in states.items() if state != "done")
        return (
            f"an estimate takes {MIN_CONFIGS} finished configs, and it has {len(finished)}"
            f"{rest and f' (and {rest})'}. Run more trials"
        )
    if len(_varying(finished)) < 2:
        return "fewer than two settings vary among its finished configs"
    return "all its finished configs have the same results"


def _fanova_importances(summaries: list[ConfigSummary], key: str) -> dict[str, float]:
    columns = {name: _values_and_distribution(each) for name, each in _varying(summaries).items()}
    if len(columns) < 2 or len({summary["valid"][key] for summary in summaries}) < 2:
        return {}
    study = optuna.create_study()
    study.add_trials(
        optuna.trial.create_trial(
            params={name: column[row] for name, (column, _) in columns.items()},
            distributions={name: distribution for name, (_, distribution) in columns.items()},
            value=summary["valid"][key],
        )
        for row, summary in enumerate(summaries)
    )
    forest = optuna.importance.FanovaImportanceEvaluator(n_trees=16, max_depth=6, seed=0)
    return optuna.importance.get_param_importances(study, evaluator=forest)


def importances(runs: pd.DataFrame, objectives: Sequence[str] | None = None) -> pd.DataFrame:
    """Return the fANOVA importance of each searched hyperparameter, on validation.

    Importances are main effects (Hutter et al. 2014), scaled to sum to 1. A method is left out
    unless it has 8 finished configs and two hyperparameters that vary among them. Re-ranked points
    are not used.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics to use. Defaults to the sweep's objectives.

    Returns:
        A row per `method`, `metric` and hyperparameter (`setting`), with its importance (`share`).

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded.
    """
    objectives = objectives_of(runs, objectives)
    summaries, rows = summarise_configs(runs, objectives), []
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trained = (summary for summary in summaries if not is_point(summary))
        for method, configs in grouped_by(trained, "method").items():
            for key in objectives if len(configs) >= MIN_CONFIGS else ():
                rows += [
                    (method, key, *share) for share in _fanova_importances(configs, key).items()
                ]
    return pd.DataFrame(rows, columns=["method", "metric", "setting", "share"])
