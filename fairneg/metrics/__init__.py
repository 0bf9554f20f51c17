"""What a metric is, the built-in ones, and the keys under which their values are reported."""

from fairneg.metrics.base import Lists, Metric
from fairneg.metrics.counts import RankingCounts, TopLists
from fairneg.metrics.formulas import MIN_HITS, discounts, disparity, noise_level
from fairneg.metrics.keys import by_group, cell_name, group_key
from fairneg.metrics.registry import higher_is_better, metric_name, metric_of, parse_metric

__all__ = [
    "MIN_HITS",
    "Lists",
    "Metric",
    "RankingCounts",
    "TopLists",
    "by_group",
    "cell_name",
    "discounts",
    "disparity",
    "group_key",
    "higher_is_better",
    "metric_name",
    "metric_of",
    "noise_level",
    "parse_metric",
]
