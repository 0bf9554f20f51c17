"""Train a chosen config again, on all interactions."""

import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from fairneg.data import Dataset, Interactions
from fairneg.data.events import Events
from fairneg.data.membership import arrange
from fairneg.data.table import LIST_SEPARATOR, indices_in
from fairneg.errors import InputError
from fairneg.methods.registry import find_method
from fairneg.reranking.policies import FLOOR
from fairneg.system.runtime import computing
from fairneg.training.resolve_config import choose_device
from fairneg.training.result import Epoch, Result
from fairneg.training.retraining import retrain

log = logging.getLogger(__name__)

_TEST_ONLY = "users who are only in the test file"


def _with_test_only_users(data: Dataset) -> Dataset:
    """Add the rows that no split has to the training split, with their new users and items.

    The other users keep their indices, and each new item goes to the end of its group.
    """
    dropped = data.origin.get("dropped", [])
    if not data.test_only:
        if any(drop["reason"] == _TEST_ONLY for drop in dropped):
            log.warning(
                "The refit lacks the %s, as an earlier release did not store their rows. To "
                "include them, start again from the original files.",
                _TEST_ONLY,
            )
        return data
    group_of = {id: tuple(data.membership.groups_of(at)) for at, id in enumerate(data.item_ids)}
    groups = {name: index for index, name in enumerate(data.group_names)}
    for _, item, cell in data.test_only:
        if groups.keys() >= set(names := cell.split(LIST_SEPARATOR)):
            group_of.setdefault(item, tuple(groups[name] for name in names))
    has_group = np.array([item in group_of for _, item, _ in data.test_only])
    rows = [(user, item) for user, item, _ in compress(data.test_only, has_group)]
    if lost := len(data.test_only) - len(rows):
        log.warning("The refit lacks %d interactions in groups that no split has.", lost)
    users = {user: at for at, user in enumerate(dict.fromkeys([*data.user_ids, *dict(rows)]))}
    ids, (order, item_groups, combinations) = list(group_of), arrange(list(group_of.values()))
    items = {ids[position]: at for at, position in enumerate(order.tolist())}
    moved = np.arange(data.n_users, dtype=np.int32), indices_in(data.item_ids, list(items))
    splits = {
        name: Interactions.from_events(split.as_events().renumbered(*moved), len(users))
        for name, split in data.splits.items()
    }
    theirs = Events(
        np.array([users[user] for user, _ in rows], np.int32),
        np.array([items[item] for _, item in rows], np.int32),
        {name: column[has_group] for name, column in data.test_only_values.items()},
    )
    splits["train"] = splits["train"].union(Interactions.from_events(theirs, len(users)))
    user_groups, n_new = data.user_groups, len(users) - data.n_users
    return replace(
        data,
        user_ids=tuple(users),
        item_ids=tuple(items),
        item_groups=item_groups,
        combinations=combinations,
        user_groups=None
        if user_groups is None
        else np.pad(user_groups, (0, n_new), constant_values=-1),
        origin=data.origin | {"dropped": [d for d in dropped if d["reason"] != _TEST_ONLY]},
        test_only=(),
        test_only_values={},
        train=splits["train"],
        valid=splits["valid"],
        test=splits.get("test"),
    )


def require_learning(method: str) -> None:
    """Refuse to train a method on more or other data if that would leave its model as it is."""
    if not find_method(method).learns:
        raise InputError(
            f"{method} learns nothing from data, so it cannot be fitted to more or newer data. "
            "Train your own system on them, and evaluate or sweep its new lists."
        )


def refit(result: Result, on_epoch: Callable[[Epoch], None] | None = None) -> Result:
    """Train a run's config again on all interactions, for as many epochs as were best.

    Nothing is left to validate on. So the method gets the run's recorded validation metrics, which
    steer its groups' sampling weights as they did then, and any weights for a disparity are kept.
    Floors need no validation, and are fitted again.

    Args:
        result: The result of `train` or `Trainer.result`.
        on_epoch: A callback that receives each epoch's `epoch`, `seconds` and losses.

    Returns:
        The result with the new model. Its metrics remain those of the model of the split. Its
            `data` also has the users and items that no split had.

    Raises:
        InputError: The method learns nothing, as `external`.
        DivergedError: The loss or the embeddings overflowed or became NaN.
    """
    require_learning(result.config.method)
    whole = _with_test_only_users(result.data)
    known, config, reranking = whole.all_interactions(), result.config, result.reranking
    scorer = retrain(result, whole, known, on_epoch)
    if reranking is not None and reranking.parity == FLOOR:
        from fairneg.reranking.floor_solver import FloorSolver  # Lazy: numba is slow to import.

        with computing(config.threads, result.seed, device := choose_device(config)):
            (found,) = FloorSolver(scorer, whole, known, device, config.ks[0]).solve(
                [reranking.bound]
            )
        reranking = replace(
            reranking, weights=found.weights, fitted_disparity=found.lowest, reached=found.reached
        )
    return replace(result, embeddings=scorer, data=whole, reranking=reranking, is_refit=True)
