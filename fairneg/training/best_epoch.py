"""Best-epoch selection and early stopping, from validation metrics."""

import math
from collections.abc import Mapping

from fairneg.engines.base import StateDict
from fairneg.metrics import higher_is_better
from fairneg.settings.config import TrainConfig


class EpochChooser:
    """Tracks the best epoch: the best `epoch_metric` among those within `max_disparity`.

    If no epoch satisfies the constraint, the one with the smallest violation is best.

    Attributes:
        epoch: The best epoch so far, or 0 before the first validation.
        valid: The validation metrics of the best epoch.
        best_value: The best value of any epoch, within the constraint or not, signed to rise.
        last_progress: The last epoch that became the best or raised `best_value`.
    """

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self.reset()

    def reset(self) -> None:
        """Discard all epochs so far: the next one becomes the best, and patience restarts."""
        self.epoch = 0
        self.valid: dict[str, float] = {}
        self.best_value = -math.inf
        self.last_progress = 0

    def _sort_key(self, valid: Mapping[str, float]) -> tuple[float, float]:
        k, limit = self.config.ks[0], self.config.max_disparity
        violation = 0 if limit is None else max(valid[f"recall_disp_at_{k}"] - limit, 0)
        key = f"{self.config.epoch_metric}_at_{k}"
        return -violation, valid[key] if higher_is_better(key) else -valid[key]

    def update(self, epoch: int, valid: dict[str, float]) -> bool:
        """Record an epoch's validation metrics, and return True if it is the new best epoch."""
        key = self._sort_key(valid)
        is_best = not self.valid or key > self._sort_key(self.valid)
        if is_best:
            self.epoch, self.valid = epoch, valid
        # A better value counts as progress too, because the model may satisfy the constraint later.
        if is_best or key[1] > self.best_value:
            self.last_progress, self.best_value = epoch, max(key[1], self.best_value)
        return is_best

    def out_of_patience(self, epoch: int) -> bool:
        """Return True if `patience` epochs have passed without progress."""
        return 0 < self.config.patience <= epoch - self.last_progress

    def state_dict(self) -> StateDict:
        """Return the state to save in a checkpoint."""
        return {key: value for key, value in vars(self).items() if key != "config"}

    def load_state_dict(self, state: StateDict) -> None:
        """Restore the state returned by `state_dict`."""
        vars(self).update(state)
        self.best_value = vars(self).pop("best_f1", self.best_value)  # As released.
