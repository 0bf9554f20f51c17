"""Compare methods over several data sets: test means, corrected paired tests, and mean ranks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from analysis.comparisons import PairedTests, confirmed_means, verdict
from analysis.pick import choose, highest_utility
from analysis.statistics import holm
from analysis.summaries import (
    REFERENCE,
    ConfigSummary,
    grouped_by,
    is_point,
    objectives_of,
    summarise_configs,
)
from fairneg.errors import InputError, argument, suggest
from fairneg.metrics import higher_is_better

_MEAN = ("mean", "low", "high")
_TEST = ("seeds", "difference", "difference_low", "difference_high", "p", "covers")
_COLUMNS = ("data_set", "method", "config", "missed_bound", "metric", *_MEAN, "against", *_TEST)


def _representatives(runs: pd.DataFrame) -> dict[str, ConfigSummary]:
    """Return the config that stands for each variant. Re-ranked ones follow their method."""
    objectives, chosen = objectives_of(runs), {}
    summaries = summarise_configs(runs)
    labels = [m for each in runs.attrs["sweeps"].values() for m in each["spec"]["methods"]]
    order = {label: number for number, label in enumerate(labels)}
    summaries = sorted(summaries, key=lambda each: (order.get(each["method"], 0), is_point(each)))
    for variant, configs in grouped_by(summaries, "variant").items():
        select = highest_utility if configs[0]["is_reference"] else choose
        chosen[variant] = select(configs, objectives)
    return chosen


def _rows(
    runs: pd.DataFrame, chosen: Mapping[str, ConfigSummary], against: str, keys: Sequence[str]
) -> Iterator[tuple]:
    means = {(row.config, row.metric): row for row in confirmed_means(runs, keys).itertuples()}
    keys = [key for key in keys if f"test_{key}" in runs]
    test, rival = PairedTests(runs, keys), chosen.get(against)
    for variant, summary in chosen.items():
        for key in (key for key in keys if (summary["id"], key) in means):
            interval = [getattr(means[summary["id"], key], name) for name in _MEAN]
            result: tuple = 0, *[np.nan] * 4, ""
            if rival is not None and variant != against:
                result = test(summary, rival, key)
            yield variant, summary["id"], summary["missed_bound"], key, *interval, against, *result


def _ranks(table: pd.DataFrame) -> pd.Series:
    """Rank within each data set and metric the methods that have that metric on every data set."""
    needed = table.groupby("metric")["data_set"].transform("nunique")
    present = table.groupby(["metric", "method"])["data_set"].transform("nunique")
    costs = table["mean"] * [-1 if higher_is_better(key) else 1 for key in table["metric"]]
    return costs.where(present == needed).groupby([table["data_set"], table["metric"]]).rank()


def compare_methods(
    runs: Mapping[str, pd.DataFrame],
    against: str | None = None,
    metrics: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Compare each method's test results over several data sets, as a paper's main table does.

    A method enters with the config that `pick_config` would select among its own, and `uns` with
    its most accurate one. Its re-ranked points are a method of their own, `<method> + rerank`.

    Args:
        runs: Each data set's runs by its name, as `load_runs` returns them.
        against: The method that the others are tested against. Defaults to `uns`, or else the
            first method.
        metrics: The metrics to compare. Defaults to each data set's objectives.

    Returns:
        A row per `data_set`, `method` and `metric` whose `config` is confirmed, with its test
        `mean` and the 95% interval from `low` to `high`. `difference` and `p` are a paired test as
        in `paired_tests`, against the method `against` on the same data. `p_holm` has Holm's
        correction over all rows, and gives the `verdict`. `rank` is 1 for the best, and ties share
        theirs. `mean_rank` is its mean over the data sets. A method that lacks a data set has no
        ranks.

    Raises:
        InputError: No data set has the method `against`, or one's runs cannot be compared.
    """
    if isinstance(runs, pd.DataFrame):
        raise InputError('Give the runs by data set, as in compare_methods({"films": runs}).')
    chosen = {name: _representatives(each) for name, each in runs.items()}
    methods = list(dict.fromkeys(method for each in chosen.values() for method in each))
    if against is None:
        against = REFERENCE if REFERENCE in methods or not methods else methods[0]
    elif against not in methods:
        hint = suggest(against, methods) if methods else "No config has finished."
        raise InputError(f"{argument('against')} cannot be {against!r}. {hint}")
    rows = [
        (name, *row)
        for name, each in runs.items()
        for row in _rows(each, chosen[name], against, metrics or objectives_of(each))
    ]
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype({"mean": float})
    table["p_holm"] = holm(table["p"])
    table["verdict"] = list(map(verdict, table["metric"], table["difference"], table["p_holm"]))
    table["rank"] = _ranks(table)
    table["mean_rank"] = table.groupby(["metric", "method"])["rank"].transform("mean")
    return table
