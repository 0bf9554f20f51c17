"""The trainer as a Ray Tune trainable."""

from pathlib import Path
from typing import Any

import torch
from ray import tune

from fairneg.data import Dataset, load_data
from fairneg.errors import InputError
from fairneg.trainer import Trainer

_STATE = "trainer.pt"


class FairNegTrainable(tune.Trainable):
    """Trains one model, an epoch per step, and never reads the test split.

    The config holds train settings, `seed`, and `data` (a built-in name or an absolute path). To
    send a Dataset through the object store instead, use
    `tune.with_parameters(FairNegTrainable, data=dataset)`.

    Each step reports the epoch's losses, validation metrics and p. It also reports `best_epoch`
    and that epoch's metrics as `best_<metric>`: those are the ones to optimise.
    """

    trainer: Trainer

    def setup(self, config: dict[str, Any], data: Dataset | str | None = None) -> None:
        self._given = data
        self._loaded: tuple[object, Dataset] | None = None
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Start over with other settings, which makes `reuse_actors=True` work."""
        settings = dict(new_config)
        source, seed = settings.pop("data", self._given), settings.pop("seed", 0)
        if source is None:
            raise InputError("Add `data` to the config, or pass it with tune.with_parameters.")
        if self._loaded is None or self._loaded[0] != source:
            self._loaded = source, load_data(source).without_test()
        resources = self.trial_resources.required_resources if self.trial_resources else {}
        self.trainer = Trainer(self._loaded[1], within_share(settings, resources), seed)
        return True

    def step(self) -> dict[str, Any]:
        trainer = self.trainer
        # Tune wants the same keys in every result, so a step runs on to a validated epoch.
        row = trainer.step()
        while not trainer.done and row["epoch"] % trainer.config.eval_every:
            row = trainer.step()
        best = {f"best_{key}": value for key, value in trainer.chooser.valid.items()}
        marks = {
            "best_epoch": trainer.chooser.epoch,
            "warm_up_epochs": trainer.method.warm_up_epochs,
        }
        return row | best | marks | {"done": trainer.done}

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        torch.save(self.trainer.state_dict(), Path(checkpoint_dir) / _STATE)

    def load_checkpoint(self, checkpoint: Any) -> None:
        state = torch.load(Path(checkpoint) / _STATE, map_location="cpu", weights_only=True)
        self.trainer.load_state_dict(state)


def within_share(settings: dict[str, Any], resources: dict[str, float]) -> dict[str, Any]:
    """Settings whose threads and device follow what Ray gave the trial."""
    settings = settings | {"threads": max(int(resources.get("CPU", 1)), 1)}
    if settings.get("device", "auto") == "auto" and not resources.get("GPU"):
        settings["device"] = "cpu"
    return settings
