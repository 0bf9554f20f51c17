"""One run: a method, a data set and a seed."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch

from fairneg.best_epoch import EpochChooser
from fairneg.config import TrainConfig
from fairneg.data import Dataset, load_data
from fairneg.data.load import Source
from fairneg.engines.base import Embeddings
from fairneg.errors import DivergedError, FairNegError, InputError
from fairneg.evaluation import Evaluator
from fairneg.methods.registry import find_method
from fairneg.resolve_config import check_fit, choose_device, require_room_to_train, resolve
from fairneg.runtime import computing, derive_seed

# Beyond this, dot products of embeddings overflow float32.
_MAX_WEIGHT = 1e15

Epoch = dict[str, float]


@dataclass(frozen=True)
class Result:
    """What a run found. `valid`, `test` and `embeddings` all belong to `best_epoch`."""

    config: TrainConfig
    seed: int
    best_epoch: int
    valid: dict[str, float]
    test: dict[str, float] | None
    history: list[Epoch] = field(repr=False)
    embeddings: Embeddings = field(repr=False)
    data: Dataset = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values."""
        return {
            "data": {"name": self.data.name, "fingerprint": self.data.fingerprint},
            "config": self.config.model_dump(mode="json"),
            "seed": self.seed,
            "best_epoch": self.best_epoch,
            "valid": self.valid,
            "test": self.test,
            "history": self.history,
        }


class Trainer:
    """Trains epoch by epoch. The same data, settings and seed give the same result."""

    def __init__(
        self, data: Dataset, settings: Mapping[str, Any] | TrainConfig, seed: int = 0
    ) -> None:
        if isinstance(seed, bool) or not hasattr(seed, "__index__") or seed < 0:
            raise InputError(f"The seed should be a whole number of 0 or more, got {seed!r}.")
        self.config = settings if isinstance(settings, TrainConfig) else resolve(settings)
        check_fit(self.config, data)
        self.data, self.seed, self.device = data, int(seed), choose_device(self.config)
        if self.device.type == "cpu":
            require_room_to_train(self.config, data)
        self.history: list[Epoch] = []
        self.chooser = EpochChooser(self.config)
        self.best: Embeddings | None = None
        self.done = False
        self.validate = Evaluator(self.config, data, "valid", self.device)
        # Built now, so that a test split that cannot be scored is refused before training.
        self._test = None
        if data.test is not None:
            self._test = Evaluator(self.config, data, "test", self.device)
        with self._computing(epoch=0):
            method = find_method(self.config.method)
            self.method = method(self.config, data.without_test(), self.device)

    def _computing(self, epoch: int) -> AbstractContextManager[None]:
        return computing(self.config.threads, derive_seed(self.seed, epoch, 0), self.device)

    def step(self) -> Epoch:
        """Run one epoch of Algorithm 1, and return its row of the history."""
        config, method, epoch = self.config, self.method, len(self.history) + 1
        started = time.perf_counter()
        with self._computing(epoch):
            # Lines 3 to 7: with p fixed, draw negatives and train the model.
            losses = method.train_epoch(epoch, derive_seed(self.seed, epoch, 1))
            vectors = method.embeddings()
            self._require_finite(epoch, losses, vectors)

            due = epoch % config.eval_every == 0 or epoch == config.epochs
            valid = self.validate(vectors) if due else None

            # Lines 8 and 9: with the model fixed, move p.
            steering = method.adapt(valid)

            # Line 10: keep the best epoch, and stop when there is no more progress.
            if valid is not None:
                if self.chooser.epoch <= method.warm_up_epochs:
                    self.chooser.forget()  # A warm-up epoch only stands in until the next one.
                if self.chooser.offer(epoch, valid):
                    self.best = Embeddings(vectors.users.clone(), vectors.items.clone())
                self.done = epoch >= config.epochs or self.chooser.out_of_patience(epoch)
        seconds = time.perf_counter() - started
        self.history.append(
            {"epoch": epoch, "seconds": seconds} | losses | (valid or {}) | steering
        )
        return self.history[-1]

    def _require_finite(self, epoch: int, losses: Epoch, vectors: Embeddings) -> None:
        extremes = torch.stack([end for table in vectors for end in table.aminmax()]).cpu()
        if not (all(map(math.isfinite, losses.values())) and extremes.abs().max() < _MAX_WEIGHT):
            raise DivergedError(
                f"{self.config.method} diverged in epoch {epoch} with seed {self.seed}: the loss "
                f"or the weights are no longer finite. Lower lr (now {self.config.lr:g})."
            )

    def result(self) -> Result:
        """The chosen epoch's metrics. This alone scores the test split, if the data has one."""
        if self.best is None:
            raise FairNegError("No epoch has been validated yet: call step() first.")
        test = None
        if self._test is not None:
            with self._computing(epoch=0):
                test = self._test(self.best)
        chosen = self.chooser
        return Result(
            self.config,
            self.seed,
            chosen.epoch,
            chosen.valid,
            test,
            list(self.history),
            self.best,
            self.data,
        )

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to continue bit for bit. Save it before the next `step`."""
        return {
            "method": self.method.state_dict(),
            "chooser": self.chooser.state_dict(),
            "best": None if self.best is None else list(self.best),
            "history": list(self.history),
            "done": self.done,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from the `state_dict()` of a trainer with the same data, settings and seed."""
        self.method.load_state_dict(state["method"])
        self.chooser.load_state_dict(state["chooser"])
        self.best = state["best"] and Embeddings(*(t.to(self.device) for t in state["best"]))
        self.history, self.done = list(state["history"]), state["done"]


def train(
    data: Source,
    settings: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    on_epoch: Callable[[Epoch], None] | None = None,
    **more_settings: Any,
) -> Result:
    """Train one model, without Ray.

    Args:
        data: Anything that `load_data` takes.
        settings: Train settings such as `method` and `dim`; keywords work too, and win.
        seed: Decides the initial weights, the negatives and the order of the triples.
        on_epoch: Called with each epoch's row of the history.

    Raises:
        InputError: A setting or the data is wrong; raised before the first epoch.
        DivergedError: The loss or the weights stopped being finite.
    """
    config = resolve({**(settings or {}), **more_settings})
    trainer = Trainer(load_data(data), config, seed)
    while not trainer.done:
        row = trainer.step()
        if on_epoch is not None:
            on_epoch(row)
    return trainer.result()
