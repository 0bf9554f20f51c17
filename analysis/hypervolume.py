"""Each method's hypervolume, against one reference point that all of them share."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from analysis.pareto import as_costs, costs_of, hypervolume, on_front
from analysis.statistics import LEVEL
from analysis.summaries import Entry, objectives_of, seed_values, summarise_configs
from fairneg.errors import InputError

_MARGIN = 0.1
_RESAMPLES = 1000


def reference_point(entries: Sequence[Entry], objectives: Sequence[str]) -> dict[str, float]:
    """The worst validation values on any method's front, less a tenth of their range.

    The margin lets the ends of a front count. With no range, it is a tenth of the value, or of 1.
    """
    costs = costs_of([entry["valid"] for entry in entries if entry["on_method_front"]], objectives)
    if not len(costs):
        raise InputError("No config has finished yet, so there is no front.")
    worst, width = costs.max(0), np.ptp(costs, axis=0)
    width = np.where(width > 0, width, np.where(worst != 0, np.abs(worst), 1))
    values = as_costs(worst + _MARGIN * width, objectives)[0]
    return dict(zip(objectives, values.tolist(), strict=True))


def bootstrap_volume(costs: NDArray[np.float64], corner: NDArray[np.float64]) -> dict[str, float]:
    """The hypervolume of the means of (configs, seeds, objectives), and a percentile interval.

    All configs share their seeds, so a resample takes the same seeds of each.
    """
    seeds = costs.shape[1]
    found = {"hypervolume": hypervolume(costs.mean(1), corner), "low": np.nan, "high": np.nan}
    if seeds > 1:
        draws = np.random.default_rng(0).multinomial(seeds, np.full(seeds, 1 / seeds), _RESAMPLES)
        distinct, places = np.unique(draws, axis=0, return_inverse=True)
        volumes = np.array([hypervolume(counts @ costs / seeds, corner) for counts in distinct])
        ends = np.quantile(volumes[places], [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        found["low"], found["high"] = ends.tolist()
    return found


def hypervolumes(
    runs: pd.DataFrame,
    objectives: Sequence[str] | None = None,
    reference: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """A row per method and split: `configs`, `seeds`, `hypervolume`, `low` and `high`.

    `valid` covers all finished configs on the search seeds. `test` covers the method's validation
    front on the confirm seeds, once all of it is confirmed. The reference point, by default that
    of `reference_point`, is in `attrs["reference"]`.
    """
    objectives = list(objectives or objectives_of(runs))
    entries = summarise_configs(runs, objectives)
    reference = dict(reference or reference_point(entries, objectives))
    corner, rows = costs_of([reference], objectives)[0], []
    for split, stage in (("valid", "search"), ("test", "confirm")):
        values = seed_values(runs, stage, [f"{split}_{key}" for key in objectives])
        for method in dict.fromkeys(entry["method"] for entry in entries):
            own = [entry for entry in entries if entry["method"] == method]
            own = [entry for entry in own if split == "valid" or entry["on_method_front"]]
            if all(entry[split] for entry in own):
                costs = np.stack([as_costs(values[entry["id"]], objectives) for entry in own])
                sizes = {"configs": len(own), "seeds": costs.shape[1]}
                rows.append({"method": method, "split": split, **sizes})
                rows[-1] |= bootstrap_volume(costs, corner)
    table = pd.DataFrame(rows)
    table.attrs["reference"] = reference
    return table


def hypervolume_by_trial(
    runs: pd.DataFrame,
    objectives: Sequence[str] | None = None,
    reference: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Each method's validation `hypervolume` after its first `trials`, and their `epochs`."""
    objectives = list(objectives or objectives_of(runs))
    entries = summarise_configs(runs, objectives)
    corner = costs_of([reference or reference_point(entries, objectives)], objectives)[0]
    valid = {entry["id"]: entry["valid"] for entry in entries}
    search = runs[(runs["stage"] == "search") & (runs["config_state"] != "running")]
    spent = search.groupby(["method", "number", "config"])["epochs"].sum()
    rows = []
    for method, trials in spent.groupby("method"):
        front = costs_of([], objectives)
        for count, ((*_, config), epochs) in enumerate(trials.cumsum().items(), 1):
            if config in valid:
                front = np.vstack([front, costs_of([valid[config]], objectives)])
                front = front[on_front(front)]
            rows.append((method, count, int(epochs), hypervolume(front, corner)))
    return pd.DataFrame(rows, columns=["method", "trials", "epochs", "hypervolume"])
