"""The weight of each training pair, from the data's event weights and the `recency` setting."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from fairneg.data import Interactions
from fairneg.data.events import TIME, WEIGHT
from fairneg.settings.config import TrainConfig

# In float32 a smaller weight could become 0, which sparse_ease's kernel takes for no pair.
_MIN_WEIGHT = 1e-12


class RecencyConfig(TrainConfig):
    """The setting that the methods with weights share."""

    recency: float = Field(0.0, ge=0, le=100)
    """How often a row's weight halves from the latest training row to the earliest. Needs dates."""


def pair_weights(train: Interactions, recency: float) -> NDArray[np.float64] | None:
    """Return the (pairs,) weights with a mean of 1, or None if the pairs have none.

    A row's age is the share of the rows that are later, so it does not depend on the unit of time,
    and a few very old rows do not stretch it.
    """
    if not (recency or train.has(WEIGHT)):
        return None
    events = train.as_events()
    weights = events.values.get(WEIGHT, np.ones(len(events)))
    if recency:
        times = events.values[TIME]
        ages = 1 - np.searchsorted(np.sort(times), times, "right") / len(times)
        weights = weights * 0.5 ** (recency * ages)
    sums = np.bincount(events.is_first.cumsum() - 1, weights)
    return np.maximum(sums / sums.mean(), _MIN_WEIGHT)
