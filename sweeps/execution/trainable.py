"""The trainer as a Ray Tune trainable."""

import os
from pathlib import Path
from typing import Any

import torch
from ray import tune

from fairneg.data import Dataset, load_data
from fairneg.errors import InputError
from fairneg.settings.config_errors import SettingValues
from fairneg.training.trainer import Trainer

_STATE = "trainer.pt"


class FairNegTrainable(tune.Trainable):
    """A Ray Tune trainable that trains one model. It never reads the test split.

    The config holds train settings, `seed`, and `data` (a built-in name or an absolute path). To
    send a Dataset through the object store instead, use
    `tune.with_parameters(FairNegTrainable, data=dataset)`.

    Each step reports the epoch's losses, its validation metrics and the group sampling
    probabilities `p/<group>`. It also reports `best_epoch` and that epoch's metrics as
    `best_<metric>`, which are the ones to optimise.

    Attributes:
        trainer: The `Trainer` of the current trial.
    """

    trainer: Trainer

    def setup(self, config: SettingValues, data: Dataset | str | None = None) -> None:
        """Load the data and build the trainer. Tune calls this.

        Args:
            config: Train settings, and optionally `seed` and `data`.
            data: The data to use if the config has no `data`.

        Raises:
            InputError: No data is given, or the data or a setting is invalid.
        """
        self._default_data = data
        self._loaded: tuple[object, Dataset] | None = None
        self.reset_config(config)

    def reset_config(self, new_config: SettingValues) -> bool:
        """Start a new trial in this actor, which lets Tune use `reuse_actors=True`.

        Args:
            new_config: The new trial's config, as for `setup`.

        Returns:
            True, which tells Tune that the actor can be reused.

        Raises:
            InputError: No data is given, or the data or a setting is invalid.
        """
        settings = dict(new_config)
        source, seed = settings.pop("data", self._default_data), settings.pop("seed", 0)
        if source is None:
            raise InputError("Add `data` to the config, or pass it with tune.with_parameters.")
        if self._loaded is None or self._loaded[0] != source:
            self._loaded = source, load_data(source).without_test()
        resources = self.trial_resources.required_resources if self.trial_resources else {}
        settings = fit_to_resources(settings, resources)
        if resources:
            hide_unused_gpus(settings, resources)
        self.trainer = Trainer(self._loaded[1], settings, seed)
        return True

    def step(self) -> dict[str, float]:
        """Train up to the next validated epoch: one epoch, unless `eval_every` is larger.

        Returns:
            The epoch's history row, with `best_<metric>`, `best_epoch`, `warm_up_epochs`,
            `train_interactions` and `done`.

        Raises:
            DivergedError: Training diverged.
        """
        trainer = self.trainer
        # Tune needs the same keys in every result, so a step continues to a validated epoch.
        row = trainer.step()
        while not trainer.done and row["epoch"] % trainer.config.eval_every:
            row = trainer.step()
        best = {f"best_{key}": value for key, value in trainer.chooser.valid.items()}
        facts = {
            "best_epoch": trainer.chooser.epoch,
            "warm_up_epochs": trainer.method.warm_up_epochs,
            "train_interactions": len(trainer.data.train),
        }
        return row | best | facts | {"done": trainer.done}

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        """Save the trainer's state.

        Args:
            checkpoint_dir: The folder to write to.
        """
        torch.save(self.trainer.state_dict(), Path(checkpoint_dir) / _STATE)

    def load_checkpoint(self, checkpoint: Any) -> None:
        """Restore the trainer's state, so that training continues exactly where it was saved.

        Args:
            checkpoint: A folder that `save_checkpoint` wrote to.
        """
        state = torch.load(Path(checkpoint) / _STATE, map_location="cpu", weights_only=True)
        self.trainer.load_state_dict(state)


def fit_to_resources(settings: SettingValues, resources: dict[str, float]) -> SettingValues:
    """Return `settings` with the threads and the device set to match the trial's Ray resources."""
    settings = settings | {"threads": max(int(resources.get("CPU", 1)), 1)}
    if settings.get("device", "auto") == "auto" and not resources.get("GPU"):
        settings["device"] = "cpu"
    return settings


def hide_unused_gpus(settings: SettingValues, resources: dict[str, float]) -> None:
    """Hide the node's GPUs from a worker that reserved none and trains on the CPU.

    Ray leaves them visible, and torch's Adam would then open a context on the first one.
    """
    if not resources.get("GPU") and settings.get("device") == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
