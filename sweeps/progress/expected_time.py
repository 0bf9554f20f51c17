"""Guess how long each method's runs take, before any has ended."""

from collections.abc import Sequence

from fairneg.data import Dataset
from fairneg.methods.registry import find_method
from fairneg.training.resolve_config import resolve
from search_spaces import Arm

RunKind = tuple[str, bool]
"""A method's label, and whether the run is one of the search."""

# Early stopping tends to end a run after about this many times its patience.
_EPOCHS_PER_PATIENCE = 5
# On one core: re-ranking a user's list to one bound, and resampling an item's test exposure.
_RERANKING_SECONDS, _RESAMPLING_SECONDS = 2e-5, 1.2e-5


def expected_seconds(arms: Sequence[Arm], data: Dataset) -> dict[RunKind, float]:
    """Return a rough time for each kind of run on one CPU core, at its method's first config."""
    seconds = {}
    for arm in arms:
        config, method = resolve(arm.settings(arm.start)), find_method(arm.method)
        epoch, per_user = method.expected_seconds(config, data)
        epochs = min(config.epochs, _EPOCHS_PER_PATIENCE * config.patience or config.epochs)
        epochs, bounds = 1 if method.is_closed_form else epochs, len(arm.rerank_bounds)
        users, passes = min(config.eval_users or data.n_users, data.n_users), 1 + bool(bounds)
        validations = max(epochs // config.eval_every, 1) + bool(bounds)
        search = epochs * epoch + users * (validations * per_user + bounds * _RERANKING_SECONDS)
        test = passes * data.n_users * per_user + (1 + bounds) * data.n_items * _RESAMPLING_SECONDS
        growth = 1 + len(data.valid) / len(data.train)
        seconds[arm.label, True] = search
        seconds[arm.label, False] = search + test + config.refit_for_test * growth * epochs * epoch
    return seconds
