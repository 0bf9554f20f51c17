"""What a sweep re-ranks for, and the bounds of `rerank_bounds: auto`, which follow the groups."""

from collections.abc import Sequence

import numpy as np

from fairneg.data import Dataset
from fairneg.metrics import MIN_HITS, parse_metric
from fairneg.reranking.policies import FLOOR, bound_problem
from fairneg.settings.group_limits import FEW_GROUPS, MAX_NAMED_GROUPS

_LADDER = (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)
_FLOORS = (0.1, 0.25, 0.5, 0.75, 0.9)
_COUNT = 8
_TYPICAL_RECALL = 0.3


def implied_policy(objectives: Sequence[str]) -> str | None:
    """Return the `rerank_for` that these objectives call for, unless it is the default."""
    names = {parse_metric(key)[0] for key in objectives}
    if "recall_disp" in names:
        return None
    return "exposure" if "exposure_disp" in names else FLOOR if "exposure_min" in names else None


def _expected_hits(data: Dataset) -> np.ndarray:
    return _TYPICAL_RECALL * np.maximum(data.group_counts(data.valid), 1)


def why_floors(data: Dataset) -> str | None:
    """Return why the default sweep has floors of exposure in place of recall parity, if it does."""
    if data.targets is not None:
        return "The groups have target shares"
    small = np.count_nonzero(_expected_hits(data) < MIN_HITS)
    if data.n_groups > FEW_GROUPS and 2 * small > data.n_groups:
        return f"{small:,} of {data.n_groups:,} groups are too small for recall parity"
    return (
        f"{data.n_groups:,} groups are too many for recall parity"
        if data.n_groups > MAX_NAMED_GROUPS
        else None
    )


def automatic_bounds(data: Dataset, policy: str | None = None, k: int = 20) -> tuple[float, ...]:
    """Return the floors that can be met, or else 0 and up to seven bounds on a disparity.

    Those start at half the disparity that sampling noise alone would give these groups. They end
    well below the highest possible disparity, which is that of hits in one group only.
    """
    if policy == FLOOR:
        return tuple(f for f in _FLOORS if not bound_problem(data, FLOOR, [f], k)) or _FLOORS[:1]
    highest = 0.6 * np.sqrt(data.n_groups - 1)
    lowest = min(np.sqrt(np.mean(1 / _expected_hits(data))) / 2, highest / 4)
    return (0.0, *(bound for bound in _LADDER if lowest <= bound < highest))[:_COUNT]
