"""The bounds of `rerank_bounds: auto`, which follow the number and the sizes of the item groups."""

import numpy as np

from fairneg.data import Dataset

_LADDER = (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0)
_COUNT = 8
_TYPICAL_RECALL = 0.3


def automatic_bounds(data: Dataset) -> tuple[float, ...]:
    """Return 0, and up to seven bounds that the validation split can tell apart.

    They start at half the disparity that sampling noise alone would give these groups. They end
    well below the highest possible disparity, which is that of hits in one group only.
    """
    hits = _TYPICAL_RECALL * np.maximum(data.group_counts(data.valid), 1)
    highest = 0.6 * np.sqrt(data.n_groups - 1)
    lowest = min(np.sqrt(np.mean(1 / hits)) / 2, highest / 4)
    return (0.0, *(bound for bound in _LADDER if lowest <= bound < highest))[:_COUNT]
