"""Estimate a re-ranked model's metrics from folds of users that its weights were not fitted to.

Pooling the folds is right for utility, but not for disparity. A fold that happens to favour a group
pushes the other folds' weights against that group, so the errors cancel in the pool, and the pooled
disparity is again whatever was asked for. A single fold has no such bias, but more noise than a
test split has. So each fold's deviation from the pooled rates is scaled to the variance that a new
split would see, and the disparities of the folds are averaged.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import chain

import numpy as np

from fairneg.data import Dataset
from fairneg.evaluation import Evaluator, Tally
from fairneg.metrics import disparity, group_key, higher_is_better
from fairneg.metrics.builtin import BUILTIN_METRICS
from fairneg.reranking.lists import Rows
from fairneg.reranking.weights import Doubles

FOLDS = 5
# With a split's noise variance v, a fold deviates by v K^2 / (K - 1). A new split deviates by 2 v:
# its own noise, and that of the split which the weights were fitted to.
_SCALE = np.sqrt(2 * (FOLDS - 1)) / FOLDS
# Student's 97.5% quantile for FOLDS - 1 degrees of freedom, over the normal one.
_STUDENT = 2.776 / 1.960


def _new_split_rates(counts: Doubles, sizes: Doubles) -> Doubles:
    """Return a row of group rates per fold, from (folds, groups) numerators and denominators."""
    sizes = np.where(sizes.any(0), sizes, np.nan)
    pooled = counts.sum(0) / sizes.sum(0)
    deviations = (counts - pooled * sizes) / sizes.mean(0)
    return np.maximum(pooled + _SCALE * deviations, 0)


def _by_fold(valid: Evaluator, fold_of: Rows) -> dict[str, np.ndarray]:
    """Return the evaluator's `sizes` with a row per fold."""
    return {
        name: np.bincount(fold_of[rows] * width + columns, values, FOLDS * width).reshape(FOLDS, -1)
        for name, (rows, columns, values, width) in valid.user_sums.sizes().items()
        if name in ("users", "relevant", "cell_relevant") and width
    }


def _fairness(data: Dataset, span: slice, rates: dict[str, Doubles]) -> dict[str, Doubles]:
    """Return one attribute's metrics by fold. A rate is NaN where it is not measured."""

    def measured(values: Doubles) -> Doubles:
        return values.compress(~np.isnan(values[0]), axis=1)

    recalls, exposures = measured(rates["recall"][:, span]), rates["exposure"][:, span]
    found = {"recall_disp": disparity(recalls), "recall_min": recalls.min(1)}
    found["exposure_disp"] = disparity(exposures)
    if (targets := data.target_shares[span]).any():
        shares = data.membership.shares(rates["exposure"] * data.membership.sizes)[:, span]
        found["exposure_min"] = (shares[:, targets > 0] / targets[targets > 0]).min(1)
    if "cells" in rates:
        cells = rates["cells"].reshape(FOLDS, -1, data.n_groups)[..., span]
        found["intersection_disp"] = disparity(measured(cells.reshape(FOLDS, -1)))
    return found


def exposure_errors(
    refitted: Sequence[Mapping[str, float]], fitted: Collection[str]
) -> dict[str, float]:
    """Return the standard errors that the noise of the weights gives the metrics of exposure.

    Weights that follow a split's hits move exposure far more than the sample of users does. A
    user's own metric may depend on exposure, so it gets this error too.

    Args:
        refitted: One split's metrics under the weights that were fitted without each fold, for a
            jackknife.
        fitted: The metrics that the weights were fitted to, which get their error otherwise.
    """

    def is_affected(key: str) -> bool:
        name = key.partition("_at_")[0]
        if name in BUILTIN_METRICS:
            return name not in fitted and BUILTIN_METRICS[name].breakdown == "exposure"
        return name not in fitted and (name == "exposure" or "/" not in key)

    return {
        key: float(np.std([each[key] for each in refitted]) * np.sqrt(FOLDS - 1) * _STUDENT)
        for key in refitted[0]
        if is_affected(key)
    }


class CrossFitting:
    """The fairness metrics that pooling the folds would flatter.

    Args:
        valid: The validation split.
        fold_of: The fold of each of its users.
        by_cell: Whether the weights are fitted to the cells of user and item groups.
    """

    def __init__(self, valid: Evaluator, fold_of: Rows, by_cell: bool) -> None:
        self.valid, self.sizes, self.by_cell = valid, _by_fold(valid, fold_of), by_cell

    def _rates(self, folds: Sequence[Tally], row: int) -> dict[str, Doubles]:
        membership, relevant = self.valid.data.membership, self.sizes["relevant"]
        hits, exposure = (
            np.array([membership.sum_items(getattr(fold.counts, name)[row]) for fold in folds])
            for name in ("hits", "discounted_exposure")
        )
        rates = {"recall": _new_split_rates(hits, relevant)}
        rates["exposure"] = _new_split_rates(exposure, self.sizes["users"] * membership.sizes)
        if (sizes := self.sizes.get("cell_relevant")) is not None:
            cell_hits = np.vstack([fold.sums[self.valid.ks[row], "cell_hits"] for fold in folds])
            rates["cells"] = _new_split_rates(cell_hits, sizes)
            if not self.by_cell:  # Then a cell errs as its item group does.
                errors = rates["recall"] * relevant.sum(0) / np.maximum(hits.sum(0), 1)
                errors = np.tile(errors, sizes.shape[1] // errors.shape[1])
                rates["cells"] = (
                    cell_hits.sum(0) * errors / np.where(sizes.any(0), sizes.sum(0), np.nan)
                )
        return rates

    def metrics(self, folds: Sequence[Tally]) -> dict[str, float]:
        """Measure each fold's lists, under the weights that were fitted to the other folds."""
        data, metrics = self.valid.data, {}
        for row, k in enumerate(self.valid.ks):
            rates = self._rates(folds, row)
            parts = {a: _fairness(data, s, rates) for a, s in data.membership.attributes.items()}
            for name in dict.fromkeys(chain(*parts.values())):
                key, own = f"{name}_at_{k}", {a: p[name] for a, p in parts.items() if name in p}
                worst = np.min if higher_is_better(key) else np.max
                metrics[key] = float(worst(list(own.values()), axis=0).mean())
                metrics |= {group_key(key, a): float(each.mean()) for a, each in own.items() if a}
        return metrics
