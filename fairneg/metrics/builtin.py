"""The built-in metrics. A class with a `name` here is reported by every run that can measure it."""

import math

import numpy as np

from fairneg.metrics.base import Lists, Metric
from fairneg.metrics.formulas import disparity, gini
from fairneg.metrics.totals import Totals, Values

_SPREAD = "(standard deviation over mean; 0 is equal)"


class FromTotals(Metric):
    """A metric that needs no lists, only the sums that the engines count anyway.

    Attributes:
        compares_groups: Whether each attribute has its own value. The plain key is their worst.
    """

    range = (0.0, 1.0)
    compares_groups = False

    def of_totals(self, totals: Totals) -> Values:
        """Return a value per row of `totals`. Row 0 holds all the users."""
        raise NotImplementedError


class Accuracy(Metric):
    range, is_utility, term, goal = (0.0, 1.0), True, "accuracy", "is accurate"


class Disparity(FromTotals):
    """The relative spread of a rate over groups (Chen et al. 2023, Eq. 2)."""

    higher_is_better, range, compares_groups = False, (0, math.inf), True


class Ndcg(Accuracy, FromTotals):
    name, label = "ndcg", "NDCG"
    definition = "how high a user's held-out items rank in their top {k}"

    def of_totals(self, totals: Totals) -> Values:
        return totals.ndcg[:, 0] / totals.users[:, 0]


class Precision(Accuracy, FromTotals):
    name, definition = "precision", "the share of a user's top {k} that are held-out items"

    def of_totals(self, totals: Totals) -> Values:
        return totals.all_hits[:, 0] / (totals.k * totals.users[:, 0])


class Recall(Accuracy, FromTotals):
    name, definition = "recall", "the share of a user's held-out items that are in their top {k}"

    def of_totals(self, totals: Totals) -> Values:
        return totals.recall[:, 0] / totals.users[:, 0]


class F1(Accuracy, FromTotals):
    name, definition = "f1", "the harmonic mean of precision and recall in the top {k}"

    def of_totals(self, totals: Totals) -> Values:
        precision, recall = (kind(self.data).of_totals(totals) for kind in (Precision, Recall))
        return 2 * precision * recall / np.where(recall > 0, precision + recall, 1)


class RecallDisparity(Disparity):
    name, term, breakdown = "recall_disp", "the recall gap", "groups"
    goal = "finds what users like equally well in {items}"
    definition = (
        "how much the item groups differ in recall, the share of their held-out items that reach "
        f"the top {{k}} {_SPREAD}"
    )

    def of_totals(self, totals: Totals) -> Values:
        return disparity(totals.group_recalls)


class LowestRecall(FromTotals):
    name, term, breakdown = "recall_min", "the lowest group recall", "groups"
    compares_groups = True
    goal = "finds what users like even in the worst served of {items}"
    definition = (
        "the share of held-out items that reach the top {k}, in the item group where it is lowest"
    )

    def of_totals(self, totals: Totals) -> Values:
        return totals.group_recalls.min(1)


class MeanRecall(Accuracy, FromTotals):
    name, breakdown, compares_groups = "recall_avg", "groups", True
    definition = "the item groups' mean share of held-out items that reach the top {k}"

    def of_totals(self, totals: Totals) -> Values:
        return totals.group_recalls.mean(1)


class ExposureDisparity(Disparity):
    name, term, breakdown = "exposure_disp", "the exposure gap", "exposure"
    goal = "gives equal exposure to the items of {items}"
    definition = (
        "how much the item groups differ in how often and how high their items are shown in the "
        f"top {{k}} {_SPREAD}"
    )

    def of_totals(self, totals: Totals) -> Values:
        return disparity(totals.exposure_per_item)


class RankingStatisticalParity(Disparity):
    name, label, term, breakdown = "rsp", "RSP", "the listing gap", "exposure"
    goal = "is equally likely to list the items of {items}"
    definition = (
        f"how much the item groups differ in an item's chance of being in a top {{k}} {_SPREAD}"
    )

    def of_totals(self, totals: Totals) -> Values:
        return disparity(totals.listing_rates)


class Gini(FromTotals):
    name, higher_is_better, term, breakdown = "gini", False, "item concentration", "exposure"
    goal = "spreads its recommendations over the catalogue"
    definition = "how unevenly the top-{k} lists are spread over the catalogue (0 is even)"

    def of_totals(self, totals: Totals) -> Values:
        return gini(totals.exposure)


class Coverage(FromTotals):
    name, term, breakdown = "coverage", "catalogue coverage", "exposure"
    goal = "recommends much of the catalogue"
    definition = "the share of the catalogue that is in some user's top {k}"

    def of_totals(self, totals: Totals) -> Values:
        return np.count_nonzero(totals.exposure, axis=1) / self.data.n_items


class UserGap(FromTotals):
    name, higher_is_better, breakdown = "user_gap", False, "user_groups"
    term, goal = "the gap between user groups", "serves {users} equally well"
    definition = (
        "the accuracy (NDCG@{k}) of the best served user group minus that of the worst served"
    )

    def of_totals(self, totals: Totals) -> Values:
        return np.ptp(totals.user_group_ndcgs, axis=1)


class IntersectionDisparity(Disparity):
    name, term, breakdown = "intersection_disp", "the gap across user and item groups", "cells"
    goal = "finds what {users} like equally well in {items}"
    definition = (
        "how much the share of held-out items that reach the top {k} differs over all pairs of a "
        f"user group and an item group {_SPREAD}"
    )

    def of_totals(self, totals: Totals) -> Values:
        return disparity(totals.cell_recalls)


class ReciprocalRank(Accuracy):
    """trec_eval's `recip_rank`, on the top k."""

    name, label = "mrr", "MRR"
    definition = "1 over the rank of the first held-out item in a user's top {k}, or else 0"

    def per_user(self, lists: Lists) -> Values:
        counts = lists._running_hits
        return (counts[-1] > 0) / (counts == 0).view(np.uint8).sum(0, counts.dtype)


class HitRate(Accuracy):
    """trec_eval's `success`."""

    name, definition = "hit_rate", "the share of users with a held-out item in their top {k}"

    def per_user(self, lists: Lists) -> Values:
        return (lists._running_hits[-1] > 0).astype(np.float64)


class AveragePrecision(Accuracy):
    """trec_eval's `map_cut`, which divides by all of a user's held-out items, even beyond k."""

    name, label = "map", "MAP"
    definition = "the mean precision at a user's held-out items, with 0 for those below the top {k}"

    def per_user(self, lists: Lists) -> Values:
        counts = lists._running_hits
        at_hits = counts[1:] * (counts[1:] - counts[:-1])
        return 1 / np.arange(1, len(counts)) @ at_hits.astype(np.float64) / lists.n_held_out


class LowestExposure(FromTotals):
    name, term, breakdown = "exposure_min", "the lowest exposure", "exposure"
    range, compares_groups = (0, math.inf), True
    goal = "gives each of {items} its share of exposure"
    definition = (
        "an item group's share of the exposure in the top {k} over its target share, in the group "
        "where that is lowest"
    )

    def of_totals(self, totals: Totals) -> Values:
        return totals.exposure_over_targets.min(1, initial=math.inf)


BUILTIN_METRICS: dict[str, type[Metric]] = {
    kind.name: kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, Metric) and "name" in vars(kind)
}
