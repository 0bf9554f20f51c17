"""What the confirm stage supports. Configs are chosen on validation, and judged here on test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.pareto import costs_of, dominates
from analysis.pick import choose, tuned_configs
from analysis.statistics import LEVEL, estimate, holm, paired_p
from analysis.summaries import Entry, objectives_of, seed_values, summarise_configs
from fairneg.errors import InputError, suggest
from fairneg.metrics import higher_is_better

_MEANS = ["config", "method", "metric", "seeds", "mean", "low", "high", "valid", "gap"]
_TESTS = ["config", "baseline", "role", "metric", "seeds", "difference", "low", "high", "p"]


def confirmed_means(runs: pd.DataFrame, metrics: Sequence[str] | None = None) -> pd.DataFrame:
    """A row per confirmed config and metric, by default every metric.

    `mean`, `low` and `high` are the test mean over the confirm `seeds` and its 95% interval, which
    is NaN with one seed. `valid` is the mean that chose the config, and `gap` is `mean - valid`.
    """
    entries = [entry for entry in summarise_configs(runs) if entry["test"]]
    values = seed_values(runs, "confirm", [c for c in runs if c.startswith("test_")])
    rows = []
    for entry in entries:
        for key in metrics or entry["test"]:
            sample, valid = values[entry["id"]][f"test_{key}"], entry["valid"][key]
            found = estimate(sample)
            names = entry["id"], entry["method"], key
            rows.append((*names, len(sample), *found, valid, found.mean - valid))
    return pd.DataFrame(rows, columns=_MEANS)


def find_entry(entries: Sequence[Entry], config: str) -> Entry:
    """The finished config with this id."""
    for entry in entries:
        if entry["id"] == config:
            return entry
    hint = suggest(config, (entry["id"] for entry in entries)) if entries else "None has finished."
    raise InputError(f"There is no finished config {config!r}. {hint}")


def _baselines(entries: Sequence[Entry], objectives: Sequence[str]) -> list[tuple[Entry, str]]:
    roles = tuned_configs([entry for entry in entries if entry["is_baseline"]], objectives)
    return [(find_entry(entries, config), role) for config, role in roles.items()]


def _verdict(metric: str, difference: float, p: float) -> str:
    if np.isnan(p):
        return "no test"
    if p >= 1 - LEVEL:
        return "not shown to differ"
    return "better" if (difference > 0) == higher_is_better(metric) else "worse"


def paired_tests(
    runs: pd.DataFrame, config: str | None = None, objectives: Sequence[str] | None = None
) -> pd.DataFrame:
    """Paired t-tests of one config, by default the knee, against each tuned baseline.

    A row per baseline config and objective, on the test split, paired by confirm seed.
    `difference` is the config less the baseline, with its unadjusted 95% interval. `p_holm` is
    adjusted over all the rows, and `verdict` follows from it at 5%.
    """
    objectives = list(objectives or objectives_of(runs))
    entries = summarise_configs(runs, objectives)
    ours = choose(entries, objectives) if config is None else find_entry(entries, config)
    values, rows = seed_values(runs, "confirm", [f"test_{key}" for key in objectives]), []
    for theirs, role in _baselines(entries, objectives):
        if theirs["id"] != ours["id"] and ours["test"] and theirs["test"]:
            differences = (values[ours["id"]] - values[theirs["id"]]).dropna()
            for key in objectives:
                sample = differences[f"test_{key}"]
                names = ours["id"], theirs["id"], role, key
                rows.append((*names, len(sample), *estimate(sample), paired_p(sample)))
    table = pd.DataFrame(rows, columns=_TESTS)
    table["p_holm"] = holm(table["p"])
    table["verdict"] = list(map(_verdict, table["metric"], table["difference"], table["p_holm"]))
    return table


def dominated_baselines(
    runs: pd.DataFrame, objectives: Sequence[str] | None = None
) -> pd.DataFrame:
    """A row per front `config` and `baseline` method other than its own.

    `valid` says whether it dominates every config on that baseline's front. `test` says the same
    of the confirm means, and is None until all of those exist. Neither is a significance test.
    """
    objectives = list(objectives or objectives_of(runs))
    entries, rows = summarise_configs(runs, objectives), []
    fronts: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry["is_baseline"] and entry["on_method_front"]:
            fronts.setdefault(entry["method"], []).append(entry)

    def beats(ours: Entry, theirs: list[Entry], split: str) -> bool | None:
        means = [entry[split] for entry in (ours, *theirs)]
        if None in means:
            return None
        costs = costs_of(means, objectives)
        return bool(dominates(costs[:1], costs[1:]).all())

    for ours in (entry for entry in entries if entry["on_front"]):
        for method, theirs in fronts.items():
            if method != ours["method"]:
                found = (beats(ours, theirs, split) for split in ("valid", "test"))
                rows.append((ours["id"], method, *found))
    return pd.DataFrame(rows, columns=["config", "baseline", "valid", "test"], dtype=object)
