"""Train a chosen config again, on all interactions."""

import time
from collections.abc import Callable
from dataclasses import replace

from fairneg.data import Interactions
from fairneg.methods.registry import find_method
from fairneg.resolve_config import (
    choose_device,
)
from fairneg.result import Epoch, Result
from fairneg.runtime import computing, derive_seed
from fairneg.scorers import copied
from fairneg.trainer import require_finite


def refit(result: Result, on_epoch: Callable[[Epoch], None] | None = None) -> Result:
    """Train a run's config again on all interactions, for as many epochs as were best.

    Nothing is left to validate on. So the method gets the run's recorded validation metrics, which
    steer its groups' sampling weights as they did then, and any re-ranking weights are kept.

    Args:
        result: The result of `train` or `Trainer.result`.
        on_epoch: A callback that receives each epoch's `epoch`, `seconds` and losses.

    Returns:
        The result with the new model. Its metrics remain those of the model of the split.

    Raises:
        DivergedError: The loss or the embeddings overflowed or became NaN.
    """
    config, seed, device = result.config, result.seed, choose_device(result.config)
    nothing = Interactions.from_pairs([], [], result.data.n_users)
    data = replace(result.data, train=result.data.all_interactions(), valid=nothing, test=None)
    with computing(config.threads, derive_seed(seed, 0, 0), device):
        method = find_method(config.method)(config, data, device)
    for epoch, recorded in enumerate(result.history[: result.best_epoch], 1):
        started = time.perf_counter()
        with computing(config.threads, derive_seed(seed, epoch, 0), device):
            losses = method.train_epoch(epoch, derive_seed(seed, epoch, 1))
            require_finite(method, epoch, seed, losses, scorer := method.current_scorer())
            method.adapt({key: recorded[key] for key in result.valid if key in recorded} or None)
        if on_epoch is not None:
            on_epoch({"epoch": epoch, "seconds": time.perf_counter() - started} | losses)
    return replace(result, embeddings=copied(scorer), is_refit=True)
