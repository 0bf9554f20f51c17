"""Metric keys and directions, and the formulas that work on counts from top-k lists."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fairneg.errors import InputError, suggest

HIGHER_IS_BETTER = {
    "ndcg": True,
    "precision": True,
    "recall": True,
    "f1": True,
    "recall_disp": False,
    "recall_min": True,
    "recall_avg": True,
    "exposure_disp": False,
    "rsp": False,
    "gini": False,
    "coverage": True,
}
UTILITY = ("ndcg", "precision", "recall", "f1", "recall_avg")


def parse_metric(key: str) -> tuple[str, int]:
    """Split a key such as `ndcg_at_20` into its name and k, or raise an InputError."""
    match = re.fullmatch(r"(\w+)_at_([1-9][0-9]{0,8})", key)
    if match and match[1] in HIGHER_IS_BETTER:
        return match[1], int(match[2])
    k = re.search(r"[1-9][0-9]*$", key)
    known = [f"{name}_at_{k[0] if k else 20}" for name in HIGHER_IS_BETTER]
    raise InputError(f"Unknown metric {key!r}. {suggest(key, known)}")


def higher_is_better(key: str) -> bool:
    """Return True if the metric is maximised, and False if it is minimised."""
    return HIGHER_IS_BETTER[parse_metric(key)[0]]


def group_key(key: str, group: str) -> str:
    """Return the key of one group's value, such as `recall_at_20/Horror` or `p/Horror`."""
    return f"{key}/{group}"


def by_group(key: str, groups: Sequence[str], values: NDArray) -> dict[str, float]:
    """Return `{"<key>/<group>": value}` for all groups."""
    return {group_key(key, g): float(value) for g, value in zip(groups, values, strict=True)}


@dataclass
class RankingCounts:
    """Sums over the evaluated users, with one row per k.

    Attributes:
        recall: (ks,) sum of each user's recall.
        ndcg: (ks,) sum of each user's NDCG.
        hits: (ks, items) how often each item was recommended to a user who has it held out.
        exposure: (ks, items) how often each item was recommended.
        discounted_exposure: (ks, items) the same, with each rank weighted by its DCG discount.
    """

    recall: NDArray[np.float64]
    ndcg: NDArray[np.float64]
    hits: NDArray[np.int64]
    exposure: NDArray[np.int64]
    discounted_exposure: NDArray[np.float64]

    @classmethod
    def empty(cls, n_ks: int, n_items: int) -> Self:
        """Return counts that are all zero."""
        counts = np.zeros((n_ks, n_items), np.int64)
        return cls(np.zeros(n_ks), np.zeros(n_ks), counts, counts.copy(), np.zeros(counts.shape))

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(ours + theirs for ours, theirs in pairs))

    def accumulated(self, ks: Sequence[int]) -> Self:
        """Return a kernel's counts with one row for each of `ks`, in their order.

        A kernel's rows follow the sorted ks, and count an item only at ranks after the previous k.
        """
        if len(ks) == 1:
            return self
        order = np.searchsorted(sorted(ks), ks)
        per_item = self.hits, self.exposure, self.discounted_exposure
        totals = (each.cumsum(0)[order] for each in per_item)
        return type(self)(self.recall[order], self.ndcg[order], *totals)


def discounts(k: int) -> NDArray[np.float64]:
    """Return the DCG discount, 1 / log2(rank + 1), of ranks 1 to k."""
    return 1 / np.log2(np.arange(k) + 2)


def disparity(rates: NDArray[np.float64]) -> float:
    """Return the population standard deviation divided by the mean (Chen et al. 2023, Eq. 2).

    All-zero rates get the worst possible value, so that a model without hits does not look fair.
    """
    mean = rates.mean()
    return float(rates.std() / mean if mean > 0 else np.sqrt(len(rates) - 1))


def gini(counts: NDArray[np.int64]) -> float:
    """Return the Gini index: the mean absolute difference of all pairs over twice the mean."""
    n, total = len(counts), counts.sum()
    return float(((2 * np.arange(n) - n + 1.0) * np.sort(counts)).sum() / (n * max(total, 1)))
