"""Estimate a re-ranked model's metrics from folds of users that its weights were not fitted to.

Pooling the folds is right for utility, but not for disparity. A fold that happens to favour a group
pushes the other folds' weights against that group, so the errors cancel in the pool, and the pooled
disparity is again whatever was asked for. A single fold has no such bias, but more noise than a
test split has. So each fold's deviation from the pooled rates is scaled to the variance that a new
split would see, and the disparities of the folds are averaged.
"""

from collections.abc import Sequence

import numpy as np

from fairneg.evaluation import Evaluator, Tally
from fairneg.metrics import disparity
from fairneg.reranking.weights import Doubles

FOLDS = 5
# With a split's noise variance v, a fold deviates by v K^2 / (K - 1). A new split deviates by 2 v:
# its own noise, and that of the split which the weights were fitted to.
_SCALE = np.sqrt(2 * (FOLDS - 1)) / FOLDS


def _new_split_rates(counts: Doubles, sizes: Doubles) -> Doubles:
    """Return a row of group rates per fold, from (folds, groups) numerators and denominators."""
    pooled = counts.sum(0) / sizes.sum(0)
    deviations = (counts - pooled * sizes) / sizes.mean(0)
    return np.maximum(pooled + _SCALE * deviations, 0)


def cross_fitted_fairness(
    valid: Evaluator, folds: Sequence[Tally], relevant: Doubles, users: Doubles
) -> dict[str, float]:
    """Return the fairness metrics that pooling the folds would flatter.

    Args:
        valid: The validation split.
        folds: Each fold's lists, under the weights that were fitted to the other folds.
        relevant: (folds, groups) the held-out interactions.
        users: (folds,) the number of users.
    """
    metrics, groups = {}, valid.data.item_groups
    slots = users[:, None] * np.diff(valid.data.group_starts)
    for row, k in enumerate(valid.ks):
        hits = np.array([np.bincount(groups, fold.counts.hits[row]) for fold in folds], np.float64)
        exposure = np.array(
            [np.bincount(groups, fold.counts.discounted_exposure[row]) for fold in folds],
            np.float64,
        )
        recalls, exposures = _new_split_rates(hits, relevant), _new_split_rates(exposure, slots)
        metrics[f"recall_disp_at_{k}"] = float(disparity(recalls).mean())
        metrics[f"recall_min_at_{k}"] = float(recalls.min(1).mean())
        metrics[f"exposure_disp_at_{k}"] = float(disparity(exposures).mean())
        if n_user_groups := len(valid.data.user_group_names):
            # The weights are fitted to the item groups, so a cell errs as its item group does.
            errors = recalls * relevant.sum(0) / np.maximum(hits.sum(0), 1)
            sizes = valid.sizes["cell_relevant"][0]
            cell_hits = sum(fold.sums[k, "cell_hits"] for fold in folds)
            cells = cell_hits * np.tile(errors, n_user_groups) / np.maximum(sizes, 1)
            metrics[f"intersection_disp_at_{k}"] = float(disparity(cells[:, sizes > 0]).mean())
    return metrics
