"""Multi-objective pruning, as pure functions of validation metrics.

There are two rules. `should_prune` stops a run early, at rungs as in successive halving.
`loses_seed_race` skips a config's remaining seeds after a poor first seed. Both compare a trial
only with trials of the same method, and neither prunes a trained model that none of those
dominates. The constants were chosen on recorded learning curves, with search seeds from 100 up.

A cost is a metric with its sign chosen so that lower is better. Column 0 is always a utility
metric, such as NDCG.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, takewhile
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from analysis.pareto import as_costs, dominates, ranks
from fairneg.metrics import metric_of, parse_metric
from fairneg.settings.config import TrainConfig

FIRST_RUNG, RUNG_RATIO = 6, 1.5
# Neither rule prunes with fewer comparison trials than this.
MIN_COMPARISONS = 2
# A run is pruned when at least this fraction of the comparison runs have a better Pareto rank.
PRUNE_FRACTION = 0.25
# Seed racing needs a gap of more than this many between-seed standard deviations in some metric.
RACE_MARGIN = 0.5
# A model below this fraction of the best utility counts as untrained: it is fair only by accident.
UNTRAINED_FRACTION = 0.25

# A run's recent improvement in utility is extrapolated by this factor before the run is ranked.
_UTILITY_EXTRAPOLATION = 2

Costs = NDArray[np.float64]


def rungs(epochs: int) -> list[int]:
    """Return the epochs at which a run may be pruned: 6, 9, 14, 20, 30, 46, ... below `epochs`."""
    schedule: Iterator[int] = (round(FIRST_RUNG * RUNG_RATIO**step) for step in count())
    return list(takewhile(lambda rung: rung < epochs, schedule))


def pruning_metrics(objectives: Sequence[str], constrained: Sequence[str] = ()) -> list[str]:
    """Return the metrics that pruning compares: the objectives and the constrained metrics.

    Utility metrics come first. If there is none, NDCG is added, to recognise untrained models.
    """
    keys = [*objectives, *constrained]
    utilities = [key for key in keys if metric_of(key).is_utility]
    if not utilities:
        utilities = [f"ndcg_at_{parse_metric(keys[0])[1]}"]
    return list(dict.fromkeys([*utilities, *keys]))


@dataclass(frozen=True, eq=False)
class Curve:
    """A run's learning curve: its validation costs so far.

    Attributes:
        epochs: The validated epochs after the method's warm-up.
        costs: (epochs, metrics) the costs at those epochs.
        progress_per_epoch: Learning rate x optimiser steps per epoch, up to a factor that all runs
            share. It bounds how far Adam can move a weight in one epoch.
        backbone: The backbone's name. Only curves of the same backbone are compared.
        is_complete: Whether the run has finished without being pruned.
    """

    epochs: NDArray[np.int64]
    costs: Costs
    progress_per_epoch: float
    backbone: str
    is_complete: bool
    _smoothed: dict[int, Costs] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _epoch_list(self) -> list[int]:
        return list(self.epochs.tolist())

    @classmethod
    def from_history(
        cls,
        history: Sequence[Mapping[str, float]],
        keys: Sequence[str],
        settings: Mapping[str, Any],
        warm_up: int = 0,
        is_complete: bool = False,
        n_train: int | None = None,
    ) -> Self:
        """Build a curve from a trainer's history.

        Args:
            history: One row of metrics per epoch. Epochs without validation are skipped.
            keys: The result of `pruning_metrics`.
            settings: The run's train settings, defaults included.
            warm_up: The number of leading epochs to leave out.
            is_complete: Whether the run has finished without being pruned.
            n_train: The size of the training split. Without it, `max_batches` is ignored.
        """
        rows = [row for row in history if keys[0] in row and row["epoch"] > warm_up]
        costs = as_costs([[row[key] for key in keys] for row in rows], keys)
        progress_per_epoch = settings["lr"] * settings["negatives"] / settings["batch_size"]
        if n_train and settings.get("max_batches"):
            # Larger batches mean fewer steps, and the engines raise lr by the root of their growth.
            batch_size = TrainConfig.model_construct(**settings).batch_size_for(n_train)
            progress_per_epoch *= (settings["batch_size"] / batch_size) ** 0.5
        epochs = np.array([row["epoch"] for row in rows], np.int64)
        return cls(epochs, costs, progress_per_epoch, settings["backbone"], is_complete)

    def smoothed_costs(self, epoch: float) -> Costs | None:
        """Return the run's intermediate value at `epoch`, smoothed because one epoch is noisy.

        Utility is the best so far, since a run keeps its best epoch. Every other cost is the mean
        over the last third of the validated epochs up to `epoch`.

        Returns:
            None if `epoch` precedes the first validation, or lies well beyond the last validation
            of an incomplete run.
        """
        epochs = self._epoch_list
        end = bisect_right(epochs, epoch)
        if not end or (epoch >= epochs[-1] + epochs[0] and not self.is_complete):
            return None
        if end not in self._smoothed:  # Many later runs are compared with this one.
            recent = self._smoothed[end] = self.costs[end - max(end // 3, 1) : end].mean(0)
            recent[0] = self.costs[:end, 0].min()
        return self._smoothed[end]


def _penalise_untrained(costs: Costs) -> Costs:
    """Give untrained models the worst value of every cost other than utility."""
    untrained = -costs[:, 0] < UNTRAINED_FRACTION * -costs[:, 0].min()
    costs = costs.copy()
    costs[untrained, 1:] = costs[:, 1:].max(0)
    return costs


def _at_equal_progress(curve: Curve, epoch: float, other: Curve) -> Costs | None:
    """Return `other`'s smoothed costs at the training progress that `curve` has at `epoch`.

    Training progress is learning rate x steps. The result is None if the backbones differ, or if
    `other` has no value at that progress.
    """
    if other.backbone != curve.backbone:
        return None
    return other.smoothed_costs(epoch * curve.progress_per_epoch / other.progress_per_epoch + 1e-9)


def should_prune(curve: Curve, epoch: int, others: Sequence[Curve]) -> bool:
    """Return whether to stop a run at the rung `epoch`.

    The run and the `others` are ranked by non-dominated sorting. The run is pruned if at least a
    quarter of the comparable others have a better rank.

    Two adjustments protect a run that starts slowly. The others are compared at equal training
    progress, so a tenth of the learning rate gets ten times the epochs. And the run's improvement
    over the last third of its epochs is assumed to continue: it is added twice more to utility,
    and once more to the other metrics.
    """
    now, before = curve.smoothed_costs(epoch), curve.smoothed_costs(epoch / RUNG_RATIO)
    if now is None or before is None:
        return False
    aligned = (_at_equal_progress(curve, epoch, other) for other in others)
    comparable = [costs for costs in aligned if costs is not None]
    if len(comparable) < MIN_COMPARISONS:
        return False
    improvement = np.minimum(now - before, 0)
    improvement[0] *= _UTILITY_EXTRAPOLATION
    rank = ranks(_penalise_untrained(np.array([now + improvement, *comparable])))
    return bool(np.count_nonzero(rank[1:] < rank[0]) >= PRUNE_FRACTION * len(comparable))


def extrapolate(curve: Curve, completed: Sequence[tuple[Curve, Costs]]) -> Costs | None:
    """Predict a pruned run's final costs from the learning curves of completed runs.

    Each completed run shows how its costs changed between the pruned run's training progress and
    its own end. The prediction applies a weighted mean of those changes. Runs whose utility was
    closer to the pruned run's at that progress weigh more.

    Args:
        curve: The pruned run's curve.
        completed: The curve and the final costs of each completed run.

    Returns:
        The predicted costs, or None if no completed run is comparable.
    """
    if not len(curve.epochs):
        return None
    now = curve.smoothed_costs(curve.epochs[-1])
    aligned = [
        (_at_equal_progress(curve, curve.epochs[-1], other), final) for other, final in completed
    ]
    pairs = [(intermediate, final) for intermediate, final in aligned if intermediate is not None]
    if now is None or not pairs:
        return None
    intermediate, finals = np.array(pairs).transpose(1, 0, 2)
    distances = np.abs(intermediate[:, 0] - now[0]) / max(-finals[:, 0].min(), 1e-12)
    weights = (distances + 0.02) ** -2
    # Utility is extrapolated additively. The other metrics, such as disparities, are extrapolated
    # by a ratio, so that they keep their sign.
    ratios = (np.abs(finals) + 1e-3) / (np.abs(intermediate) + 1e-3)
    predicted = now * np.exp(np.average(np.log(ratios), axis=0, weights=weights))
    predicted[0] = now[0] + np.average(finals[:, 0] - intermediate[:, 0], weights=weights)
    return np.asarray(predicted)


def loses_seed_race(first_seed: Costs, others: Sequence[Costs]) -> bool:
    """Return whether to skip a config's remaining seeds because its first is clearly dominated.

    A completed config's mean must dominate the first seed, and be better in some metric by more
    than `RACE_MARGIN` times the median standard deviation between seeds.

    Args:
        first_seed: (metrics,) the final costs of the config's first seed.
        others: For each completed config, the (seeds, metrics) final costs of all its seeds.
    """
    if len(others) < MIN_COMPARISONS:
        return False
    seeds = np.array(others)
    noise = np.median(seeds.std(1, ddof=1), axis=0)
    costs = _penalise_untrained(np.vstack([first_seed, seeds.mean(1)]))
    own, means = costs[:1], costs[1:]
    beyond_noise = (own - means > RACE_MARGIN * noise).any(1)
    return bool((dominates(means, own)[:, 0] & beyond_noise).any())
