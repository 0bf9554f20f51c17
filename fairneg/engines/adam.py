"""Adam's constants and bias correction, which all engines share."""

import numpy as np
from numpy.typing import NDArray

BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8


def adam_schedule(lr: float, taken: int, count: int, is_sparse: bool) -> NDArray[np.float64]:
    """Return the (count, 2) step sizes and epsilons of the steps after the first `taken`.

    A weight moves by step size * mean / (sqrt(square) + epsilon). As in torch, only dense Adam adds
    its epsilon after the bias correction.
    """
    rows = []
    for step in range(taken + 1, taken + count + 1):
        correction = (1 - BETA2**step) ** 0.5
        step_size = lr * correction / (1 - BETA1**step)
        rows.append((step_size, EPSILON if is_sparse else EPSILON * correction))
    return np.array(rows, np.float64).reshape(count, 2)
