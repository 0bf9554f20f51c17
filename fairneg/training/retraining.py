"""Train a config for a known number of epochs, on interactions that leave none to validate on."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch

from fairneg.data import Dataset, Interactions
from fairneg.errors import DivergedError
from fairneg.methods.base import Method
from fairneg.methods.registry import find_method
from fairneg.scorers import Scorer, as_builtin
from fairneg.system.runtime import computing, derive_seed
from fairneg.training.resolve_config import choose_device
from fairneg.training.result import Epoch, Result

# Beyond this, dot products of embeddings overflow float32.
_MAX_WEIGHT = 1e15


def require_finite(method: Method, epoch: int, seed: int, losses: Epoch, scorer: Scorer) -> None:
    """Raise a DivergedError if an epoch's losses or weights have overflowed or are NaN."""
    # Any other scorer's scores are checked as they are computed.
    builtin, config, largest = as_builtin(scorer), method.config, 0.0
    if builtin is not None:
        tables = (table for table in builtin.parameters().values() if table.is_floating_point())
        extremes = [end for table in tables if table.numel() for end in table.aminmax()]
        largest = torch.stack(extremes).cpu().abs().max().item() if extremes else 0.0
    if not (all(map(math.isfinite, losses.values())) and largest < _MAX_WEIGHT):
        has_lr = "lr" not in method.unshared_settings
        fix = f"Lower lr (now {config.lr:g})" if has_lr else "Regularise it more"
        raise DivergedError(
            f"{config.method} diverged in epoch {epoch} with seed {seed}: the loss or the weights "
            f"are no longer finite. {fix}."
        )


def retrain(
    run: Result,
    data: Dataset,
    train: Interactions,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> Scorer:
    """Repeat a run up to its best epoch, with `train` as the only split of `data`.

    The method gets the run's recorded validation metrics, which steer it as they did then.
    """
    config, seed, device = run.config, run.seed, choose_device(run.config)
    data = replace(data, train=train, valid=Interactions.from_pairs([], [], data.n_users))
    with computing(config.threads, derive_seed(seed, 0, 0), device):
        method = find_method(config.method)(config, data.without_test(), device)
    for epoch, recorded in enumerate(run.history[: run.best_epoch], 1):
        started = time.perf_counter()
        with computing(config.threads, derive_seed(seed, epoch, 0), device):
            losses = method.train_epoch(epoch, derive_seed(seed, epoch, 1))
            require_finite(method, epoch, seed, losses, scorer := method.current_scorer())
            method.adapt({key: recorded[key] for key in run.valid if key in recorded} or None)
        if on_epoch is not None:
            on_epoch({"epoch": epoch, "seconds": time.perf_counter() - started} | losses)
    return scorer
