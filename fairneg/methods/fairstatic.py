"""FairStatic (Chen et al. 2023)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Dataset
from fairneg.engines.negatives import Negatives
from fairneg.methods.base import BprMethod
from fairneg.metrics import by_group

_MIN_P = 1e-3


def onto_simplex(p: NDArray[np.float64]) -> NDArray[np.float64]:
    """Clip p from below and renormalise it, so that every group keeps being sampled."""
    floored = np.maximum(p, _MIN_P / len(p))
    return floored / floored.sum()


class FairStatic(BprMethod):
    """Fixes each group's share of the negatives at its share of the training interactions."""

    name = "fairstatic"
    is_baseline = True

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.p = onto_simplex(data.group_counts(data.train) / len(data.train))

    def negatives(self) -> Negatives | Sequence[Negatives]:
        return Negatives(group_p=self.p)

    def adapt(self, valid: Mapping[str, float] | None) -> dict[str, float]:
        return by_group("p", self.data.group_names, self.p)
