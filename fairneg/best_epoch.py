"""Choose a run's epoch from its validation metrics, and say when to stop."""

from collections.abc import Mapping
from typing import Any

from fairneg.config import TrainConfig


class EpochChooser:
    """Keeps the epoch with the best F1 among those within `max_disparity`, else the nearest."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self.forget()

    def forget(self) -> None:
        """Start over: the next epoch to be offered is chosen, and patience counts from it."""
        self.epoch = 0
        self.valid: dict[str, float] = {}
        self.best_f1 = -1.0
        self.last_progress = 0

    def _merit(self, valid: Mapping[str, float]) -> tuple[float, float]:
        k, limit = self.config.ks[0], self.config.max_disparity
        excess = 0 if limit is None else max(valid[f"recall_disp_at_{k}"] - limit, 0)
        return -excess, valid[f"f1_at_{k}"]

    def offer(self, epoch: int, valid: dict[str, float]) -> bool:
        """Consider one more epoch, and return whether it is now the chosen one."""
        merit = self._merit(valid)
        chosen = not self.valid or merit > self._merit(self.valid)
        if chosen:
            self.epoch, self.valid = epoch, valid
        # A model that is still learning may yet come within the limit, so that is progress too.
        if chosen or merit[1] > self.best_f1:
            self.last_progress, self.best_f1 = epoch, max(merit[1], self.best_f1)
        return chosen

    def out_of_patience(self, epoch: int) -> bool:
        """Whether `patience` epochs have passed without progress."""
        return 0 < self.config.patience <= epoch - self.last_progress

    def state_dict(self) -> dict[str, Any]:
        """All that `offer` has learned."""
        return {key: value for key, value in vars(self).items() if key != "config"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""
        vars(self).update(state)
