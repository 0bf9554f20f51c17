"""When to give up on a run, or on a config's further seeds. Pure functions on validation metrics.

Both rules compare a config only with others of its method, and neither ever stops one that none of
those dominates. Their constants were chosen on recorded curves, with search seeds from 100.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from analysis.pareto import as_costs, dominates, ranks
from fairneg.metrics import UTILITY, parse_metric

FIRST_RUNG, RUNG_RATIO = 6, 1.5
MIN_RIVALS = 2
# A run stops when this share of its rivals rank before it.
KEEP = 0.25
# A loss on the first seed is clear from this many standard deviations between seeds.
CLEAR = 0.5
# Below this share of the best utility a model has learned nothing, and is fair only by accident.
UNTRAINED = 0.25

# How many more times a run is credited with the gain in utility of its last third.
_HOPE = 2

Costs = NDArray[np.float64]


def rungs(epochs: int) -> list[int]:
    """The epochs after which a run is judged: 6, 9, 14, 20, 30, 46, ..."""
    ladder: Iterator[int] = (round(FIRST_RUNG * RUNG_RATIO**step) for step in count())
    return list(takewhile(lambda rung: rung < epochs, ladder))


def judged_keys(objectives: Sequence[str], more: Sequence[str] = ()) -> list[str]:
    """The metrics that pruning reads. The first is a utility, also where no objective is."""
    keys = [*objectives, *more]
    useful = [key for key in keys if parse_metric(key)[0] in UTILITY]
    return list(dict.fromkeys([*(useful or [f"ndcg_at_{parse_metric(keys[0])[1]}"]), *keys]))


@dataclass(frozen=True, eq=False)
class Curve:
    """A run's validation metrics so far.

    Attributes:
        epochs: The validated epochs that follow the method's warm-up.
        costs: (epochs, keys) their metrics, lower being better.
        pace: How far Adam can move a weight in an epoch, up to a factor that all runs share.
        backbone: Only runs on one backbone learn alike.
        is_whole: Whether the run went on to its own end.
    """

    epochs: NDArray[np.int64]
    costs: Costs
    pace: float
    backbone: str
    is_whole: bool

    @classmethod
    def of(
        cls,
        history: Sequence[Mapping[str, float]],
        keys: Sequence[str],
        settings: Mapping[str, Any],
        warm_up: int = 0,
        is_whole: bool = False,
    ) -> Self:
        """From a trainer's history, the result of `judged_keys`, and the run's full settings."""
        rows = [row for row in history if keys[0] in row and row["epoch"] > warm_up]
        costs = as_costs([[row[key] for key in keys] for row in rows], keys)
        pace = settings["lr"] * settings["negatives"] / settings["batch_size"]
        epochs = np.array([row["epoch"] for row in rows], np.int64)
        return cls(epochs, costs, pace, settings["backbone"], is_whole)

    def standing(self, epoch: float) -> Costs | None:
        """The mean over the last third of the epochs up to `epoch`, since a single one is noisy.

        The utility is the best so far, as that is the epoch that a run keeps.
        """
        end = int(np.searchsorted(self.epochs, epoch, side="right"))
        if not end or (epoch >= self.epochs[-1] + self.epochs[0] and not self.is_whole):
            return None
        recent = self.costs[end - max(end // 3, 1) : end].mean(0)
        recent[0] = self.costs[:end, 0].min()
        return recent


def _with_merit(costs: Costs) -> Costs:
    """Take from untrained models all merit but their utility."""
    untrained = -costs[:, 0] < UNTRAINED * -costs[:, 0].min()
    costs = costs.copy()
    costs[untrained, 1:] = costs[:, 1:].max(0)
    return costs


def _level_with(curve: Curve, epoch: float, rival: Curve) -> Costs | None:
    """A rival's standing when it had made the way that `curve` has by `epoch`."""
    alike = rival.backbone == curve.backbone
    return rival.standing(epoch * curve.pace / rival.pace + 1e-9) if alike else None


def falls_behind(curve: Curve, epoch: int, rivals: Sequence[Curve]) -> bool:
    """Whether a run should stop at the rung `epoch`: a quarter of its rivals rank before it.

    Two things protect a slow starter. A rival is taken at the epoch at which it had made the same
    way, so a tenth of the learning rate gets ten times the epochs. And the run itself is credited
    with the gain of its last third again: twice in utility, and once in the rest.
    """
    now, before = curve.standing(epoch), curve.standing(epoch / RUNG_RATIO)
    if now is None or before is None:
        return False
    standings = (_level_with(curve, epoch, rival) for rival in rivals)
    pool = [standing for standing in standings if standing is not None]
    if len(pool) < MIN_RIVALS:
        return False
    gain = np.minimum(now - before, 0)
    gain[0] *= _HOPE
    rank = ranks(_with_merit(np.array([now + gain, *pool])))
    return bool(np.count_nonzero(rank[1:] < rank[0]) >= KEEP * len(pool))


def forecast(curve: Curve, finished: Sequence[tuple[Curve, Costs]]) -> Costs | None:
    """Where a stopped run would have ended, had it gone on like the finished runs most like it.

    Args:
        finished: Each one's curve and final costs.

    Returns:
        None if no finished run can be compared with it.
    """
    if not len(curve.epochs):
        return None
    now = curve.standing(curve.epochs[-1])
    levels = [(_level_with(curve, curve.epochs[-1], rival), end) for rival, end in finished]
    pairs = [(then, end) for then, end in levels if then is not None]
    if now is None or not pairs:
        return None
    then, ends = np.array(pairs).transpose(1, 0, 2)
    distances = np.abs(then[:, 0] - now[0]) / max(-ends[:, 0].min(), 1e-12)
    weights = (distances + 0.02) ** -2
    # Utility moves by a difference. The rest, such as disparities, by a factor, to keep their sign.
    factors = (np.abs(ends) + 1e-3) / (np.abs(then) + 1e-3)
    end = now * np.exp(np.average(np.log(factors), axis=0, weights=weights))
    end[0] = now[0] + np.average(ends[:, 0] - then[:, 0], weights=weights)
    return np.asarray(end)


def loses_race(first: Costs, rivals: Sequence[Costs]) -> bool:
    """Whether a config's first seed is clearly dominated, so that it should get no more.

    Args:
        first: (keys,) its costs.
        rivals: For each finished config, the (seeds, keys) costs of all its seeds.
    """
    if len(rivals) < MIN_RIVALS:
        return False
    seeds = np.array(rivals)
    noise = np.median(seeds.std(1, ddof=1), axis=0)
    costs = _with_merit(np.vstack([first, seeds.mean(1)]))
    own, others = costs[:1], costs[1:]
    clearly = (own - others > CLEAR * noise).any(1)
    return bool((dominates(others, own)[:, 0] & clearly).any())
