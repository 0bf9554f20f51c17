"""Intervals of a config's test means: over its seeds and the users, and over fresh splits."""

from functools import lru_cache
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from analysis.statistics import half_width
from fairneg.metrics.registry import clipped
from fairneg.metrics.sampling_error import SamplingError

Metrics = dict[str, float]
Intervals = dict[str, list[float]]


class FreshSplits(TypedDict):
    """The number of fresh splits, the mean test metrics over them, and Student's intervals."""

    splits: int
    test: Metrics
    test_interval: Intervals | None


@lru_cache(maxsize=1024)
def error_of_mean(texts: tuple[str, ...]) -> SamplingError:
    """Return the error of a mean over runs. For a group, the runs' mean error is an upper bound."""
    runs = [SamplingError.from_text(text) for text in texts]

    def means(rows: list[dict[str, Any]]) -> dict[str, Any]:
        shared = [key for key in rows[0] if all(key in row for row in rows)]
        return {key: sum(row[key] for row in rows) / len(rows) for key in shared}

    return SamplingError(means([r.deviations for r in runs]), means([r.group_errors for r in runs]))


def sampling_errors(runs: pd.DataFrame) -> dict[str, SamplingError]:
    """Return, by config, the error of its mean over the confirm runs, if all of them have one."""
    if "sampling_error" not in runs:
        return {}
    done = runs[(runs["stage"] == "confirm") & (runs["state"] == "done")]
    by_config: dict[str, list[Any]] = {}
    for config, text in zip(done["config"], done["sampling_error"], strict=True):
        by_config.setdefault(config, []).append(text)
    return {
        config: error_of_mean(tuple(texts))
        for config, texts in by_config.items()
        if all(isinstance(text, str) for text in texts)
    }


def intervals(
    mean: Metrics, std: Metrics | None, count: int, error: SamplingError | None = None
) -> Intervals | None:
    """Return the 95% interval of each mean over `count` values, or None if there is none."""
    errors = error.standard_errors if error else {}
    halves = half_width(
        [(std or {}).get(key, np.nan) for key in mean], count, [errors.get(k, np.nan) for k in mean]
    )
    pairs = zip(mean.items(), halves.tolist(), strict=True)
    return {k: clipped(k, value, half) for (k, value), half in pairs if not np.isnan(half)} or None


def by_fresh_split(runs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return, by config, its mean test metrics on each fresh split whose runs all succeeded."""
    fresh = runs[runs["stage"] == "resplit"]
    if fresh.empty:
        return {}
    columns = {c.removeprefix("test_"): fresh[c].to_numpy() for c in runs if c.startswith("test_")}
    keys = [fresh["config"].to_numpy(), fresh["split"].to_numpy()]
    means = pd.DataFrame(columns).groupby(keys).mean()
    is_done = pd.Series(fresh["state"].to_numpy() == "done").groupby(keys).all()
    return {
        str(config): table.droplevel(0).dropna(axis=1)
        for config, table in means[is_done].groupby(level=0)
    }


def over_fresh_splits(by_split: pd.DataFrame) -> FreshSplits:
    """Summarise one config's table from `by_fresh_split`."""
    mean, std = by_split.mean().to_dict(), by_split.std().to_dict()
    interval = intervals(mean, std, len(by_split))
    return {"splits": len(by_split), "test": mean, "test_interval": interval}
