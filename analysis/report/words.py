"""Format metric names, numbers and settings."""

import math
from collections.abc import Sequence

from analysis.statistics import Estimate
from analysis.summaries import ConfigSummary, Split, shown_params
from analysis.tracking.sweep_format import DataFacts
from fairneg.metrics import higher_is_better, metric_name

SPLITS: dict[Split, str] = {"valid": "validation", "test": "test"}
MISSED = "(missed its bound)"
SIGNS = "Minus means a lower value and plus a higher one, whichever of them is better."


def axis_name(key: str) -> str:
    """Return a metric's display name with its direction, as an axis label."""
    return f"{metric_name(key)} ({'higher' if higher_is_better(key) else 'lower'} is better)"


def config_name(summary: ConfigSummary) -> str:
    """Return a config's id, with a remark if it missed its bound."""
    return f"{summary['id']} {MISSED}" if summary["missed_bound"] else summary["id"]


def data_name(data: DataFacts) -> str:
    """Return a data set's name, with a remark if it is synthetic."""
    return data["name"] + (" (synthetic)" if data["synthetic"] else "")


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as `1 seed` or `2 seeds`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def interval_scope(summaries: Sequence[ConfigSummary]) -> str:
    """Say what the test intervals of these configs cover, or return "" if they have none."""
    covered = [summary["interval_covers"] for summary in summaries if summary["test_interval"]]
    if not covered:
        return ""
    with_users, has_seeds = sum("users" in c for c in covered), any("seeds" in c for c in covered)
    if not with_users:
        return "over the seeds only, because this sweep stored no per-user results"
    scope = "over the seeds and the users" if has_seeds else "over the users"
    if with_users < len(covered):
        scope += ", or over the seeds only where no per-user results were stored"
    return scope


def plus_minus(value: Estimate, sign: str = "") -> str:
    """Format a mean, with the half-width of its confidence interval if it has one."""
    half = "" if math.isnan(value.high) else f" ± {value.half_width:.4f}"
    return f"{value.mean:{sign}.4f}{half}"


def p_value(p: float) -> str:
    """Format a p-value with three decimals, or as `< 0.001`."""
    return "" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def searched(summary: ConfigSummary) -> list[str]:
    """Return a config's hyperparameters and any bound as `key=value`, which `--set` takes."""
    return [f"{key}={value}" for key, value in shown_params(summary).items()]
