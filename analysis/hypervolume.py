"""Each variant's hypervolume, measured against a reference point shared by all methods."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from analysis.pareto import as_costs, costs_of, hypervolume, on_front
from analysis.runs import trained_runs
from analysis.statistics import LEVEL
from analysis.summaries import (
    ConfigSummary,
    grouped_by,
    objectives_of,
    seed_values,
    summarise_configs,
)
from fairneg.errors import InputError

_MARGIN = 0.1
_RESAMPLES = 1000


def reference_point(
    summaries: Sequence[ConfigSummary], objectives: Sequence[str]
) -> dict[str, float]:
    """Return the worst validation values on any method's Pareto front, plus a margin.

    The margin lets a front's extreme points add volume. It is a tenth of the objective's range.
    If the range is 0 it is a tenth of the value, and if that is 0 too it is 0.1.
    """
    costs = costs_of(
        [summary["valid"] for summary in summaries if summary["on_method_front"]], objectives
    )
    if not len(costs):
        raise InputError("No config has finished yet, so there is no Pareto front.")
    worst, width = costs.max(0), np.ptp(costs, axis=0)
    width = np.where(width > 0, width, np.where(worst != 0, np.abs(worst), 1))
    values = as_costs(worst + _MARGIN * width, objectives)[0]
    return dict(zip(objectives, values.tolist(), strict=True))


def bootstrap_volume(
    costs: NDArray[np.float64], reference_costs: NDArray[np.float64]
) -> dict[str, float]:
    """Return the hypervolume of the mean costs, with a percentile bootstrap interval.

    `costs` has the shape (configs, seeds, objectives). All configs share their seeds, so each
    resample draws the same seeds for every config.
    """
    seeds = costs.shape[1]
    low = high = np.nan
    if seeds > 1:
        draws = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES)
        distinct, inverse = np.unique(draws, axis=0, return_inverse=True)
        volumes = np.array([hypervolume(n @ costs / seeds, reference_costs) for n in distinct])
        low, high = np.quantile(volumes[inverse], [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return {"hypervolume": hypervolume(costs.mean(1), reference_costs), "low": low, "high": high}


def hypervolumes(
    runs: pd.DataFrame,
    objectives: Sequence[str] | None = None,
    reference: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Return each variant's hypervolume, with a 95% bootstrap interval over seeds.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics to use. Defaults to the sweep's objectives.
        reference: The reference point, by objective. Defaults to the worst validation values on any
            method's Pareto front, worsened by a tenth of their range.

    Returns:
        A row per `variant` and `split`, with its `method`, its numbers of `configs` and `seeds`,
        the `hypervolume`, and the interval's `low` and `high` (NaN with one seed). The `valid` row
        covers all finished configs on the search seeds. The `test` row covers the variant's
        validation Pareto front on the confirm seeds, and exists once all of that front is
        confirmed. `attrs["reference"]` holds the reference point.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded. Also if no config has finished and `reference` is not given.
    """
    objectives = objectives_of(runs, objectives)
    summaries = summarise_configs(runs, objectives)
    reference = dict(reference or reference_point(summaries, objectives))
    reference_costs, rows = costs_of([reference], objectives)[0], []
    for split, stage in (("valid", "search"), ("test", "confirm")):
        values = seed_values(runs, stage, [f"{split}_{key}" for key in objectives])
        for variant, configs in grouped_by(summaries, "variant").items():
            configs = [s for s in configs if split == "valid" or s["on_method_front"]]
            if split == "valid" or all(summary["test"] for summary in configs):
                costs = np.stack(
                    [as_costs(values[summary["id"]], objectives) for summary in configs]
                )
                sizes = {"configs": len(configs), "seeds": costs.shape[1]}
                rows.append({"method": configs[0]["method"], "split": split, **sizes})
                rows[-1] |= bootstrap_volume(costs, reference_costs) | {"variant": variant}
    table = pd.DataFrame(rows)
    table.attrs["reference"] = reference
    return table


def hypervolume_by_trial(
    runs: pd.DataFrame,
    objectives: Sequence[str] | None = None,
    reference: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Return each variant's validation hypervolume after each of its trials.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics to use. Defaults to the sweep's objectives.
        reference: The reference point, by objective. Defaults to the worst validation values on any
            method's Pareto front, worsened by a tenth of their range.

    Returns:
        A row per `variant` and number of `trials`, with its `method`, the `epochs` trained so far
        and the `hypervolume` reached. Pruned and failed trials count, but add no volume. A method's
        two variants share their trials and epochs.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded. Also if no config has finished and `reference` is not given.
    """
    objectives = objectives_of(runs, objectives)
    summaries = summarise_configs(runs, objectives)
    reference_costs = costs_of([reference or reference_point(summaries, objectives)], objectives)[0]
    trained = trained_runs(runs)
    search = trained[(trained["stage"] == "search") & (trained["config_state"] != "running")]
    trial_epochs = search.groupby(["method", "number", "config"])["epochs"].sum()
    by_method, rows = grouped_by(summaries, "method"), []
    for method, trials in trial_epochs.groupby("method"):
        variants = grouped_by(by_method.get(method, []), "variant") or {method: []}
        for variant, configs in variants.items():
            front, by_trial = costs_of([], objectives), grouped_by(configs, "trained_config")
            for count, ((*_, config), epochs) in enumerate(trials.cumsum().items(), 1):
                added = costs_of([s["valid"] for s in by_trial.get(config, [])], objectives)
                front = np.vstack([front, added])
                front = front[on_front(front)]
                volume = hypervolume(front, reference_costs)
                rows.append((method, count, int(epochs), volume, variant))
    return pd.DataFrame(rows, columns=["method", "trials", "epochs", "hypervolume", "variant"])
