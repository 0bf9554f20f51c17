"""Metric keys and directions, and the formulas that work on counts from top-k lists."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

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
    "user_gap": False,
    "intersection_disp": False,
    "rsp": False,
    "gini": False,
    "coverage": True,
}
UTILITY = ("ndcg", "precision", "recall", "f1", "recall_avg")
NEED_USER_GROUPS = ("user_gap", "intersection_disp")
# A group with fewer hits than this has a recall too noisy to measure or to balance.
MIN_HITS = 30
_ABOVE_ONE = ("recall_disp", "exposure_disp", "intersection_disp", "rsp", "exposure")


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


def cell_name(user_group: str, item_group: str) -> str:
    """Return the name of a user group's interactions with an item group, such as `F x Horror`."""
    return f"{user_group} x {item_group}"


def clipped(key: str, value: float, half_width: float) -> list[float]:
    """Return the ends of an interval around `value`, within the values that the metric can take."""
    highest = np.inf if key.partition("_at_")[0] in _ABOVE_ONE else 1.0
    return [float(max(value - half_width, 0)), float(min(value + half_width, max(highest, value)))]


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


class TopLists(NamedTuple):
    """Where an engine writes each user's list as it counts it. Without rows, it writes nothing.

    Attributes:
        items: (users, k) the listed items, best first, and -1 where there are too few.
        is_hit: (users, k) 1 where the user has that item held out.
    """

    items: NDArray[np.int32]
    is_hit: NDArray[np.uint8]

    @classmethod
    def empty(cls, n_users: int = 0, k: int = 0) -> "TopLists":
        """Return lists that hold no item."""
        return cls(np.full((n_users, k), -1, np.int32), np.zeros((n_users, k), np.uint8))


def discounts(k: int) -> NDArray[np.float64]:
    """Return the DCG discount, 1 / log2(rank + 1), of ranks 1 to k."""
    return 1 / np.log2(np.arange(k) + 2)


def disparity(rates: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the last axis's population standard deviation over its mean (Chen et al., Eq. 2).

    All-zero rates get the worst possible value, so that a model without hits does not look fair.
    """
    mean, worst = rates.mean(-1), np.sqrt(rates.shape[-1] - 1)
    return np.where(mean > 0, rates.std(-1) / np.where(mean > 0, mean, 1), worst)


def noise_level(recall: float, held_out: Sequence[int] | NDArray) -> float:
    """Return the root mean square disparity that chance gives groups whose true recalls are equal.

    Args:
        recall: The recall that the groups share.
        held_out: Each group's number of held-out interactions, which are taken as independent.
    """
    n_groups = len(held_out)
    variances = (1 - recall) / (max(recall, 1e-9) * np.asarray(held_out, np.float64))
    return float(np.sqrt(min(variances.mean() / n_groups, 1) * (n_groups - 1)))


def gini(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the last axis's Gini index: the mean absolute difference over twice the mean."""
    n = counts.shape[-1]
    differences = ((2 * np.arange(n) - n + 1.0) * np.sort(counts)).sum(-1)
    return differences / (n * np.maximum(counts.sum(-1), 1))
