"""Train a chosen config again, on all interactions."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairneg.data import Dataset, Interactions
from fairneg.training.result import Epoch, Result
from fairneg.training.retraining import retrain

log = logging.getLogger(__name__)

_TEST_ONLY = "users who are only in the test file"


def _with_test_only_users(data: Dataset) -> Dataset:
    """Add the users whom no split has to the training split, with any items that only they have.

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
    group_of = dict(zip(data.item_ids, data.item_groups.tolist(), strict=True))
    groups = {name: index for index, name in enumerate(data.group_names)}
    for _, item, group in data.test_only:
        if group in groups:
            group_of.setdefault(item, groups[group])
    rows = [(user, item) for user, item, _ in data.test_only if item in group_of]
    if lost := len(data.test_only) - len(rows):
        log.warning("The refit lacks %d interactions in groups that no split has.", lost)
    users = {user: at for at, user in enumerate(dict.fromkeys([*data.user_ids, *dict(rows)]))}
    items = {item: at for at, item in enumerate(sorted(group_of, key=group_of.__getitem__))}
    moved = np.array([items[item] for item in data.item_ids])
    splits = {
        name: Interactions.from_pairs(split.users, moved[split.items], len(users))
        for name, split in data.splits.items()
    }
    theirs = [users[user] for user, _ in rows], [items[item] for _, item in rows]
    splits["train"] = splits["train"].union(Interactions.from_pairs(*theirs, len(users)))
    user_groups, n_new = data.user_groups, len(users) - data.n_users
    return replace(
        data,
        user_ids=tuple(users),
        item_ids=tuple(items),
        item_groups=np.array([group_of[item] for item in items], np.int32),
        user_groups=None
        if user_groups is None
        else np.pad(user_groups, (0, n_new), constant_values=-1),
        origin=data.origin | {"dropped": [d for d in dropped if d["reason"] != _TEST_ONLY]},
        test_only=(),
        train=splits["train"],
        valid=splits["valid"],
        test=splits.get("test"),
    )


def refit(result: Result, on_epoch: Callable[[Epoch], None] | None = None) -> Result:
    """Train a run's config again on all interactions, for as many epochs as were best.

    Nothing is left to validate on. So the method gets the run's recorded validation metrics, which
    steer its groups' sampling weights as they did then, and any re-ranking weights are kept.

    Args:
        result: The result of `train` or `Trainer.result`.
        on_epoch: A callback that receives each epoch's `epoch`, `seconds` and losses.

    Returns:
        The result with the new model. Its metrics remain those of the model of the split. Its
            `data` also has the users who were only in the test file, and their items.

    Raises:
        DivergedError: The loss or the embeddings overflowed or became NaN.
    """
    whole = _with_test_only_users(result.data)
    scorer = retrain(result, whole, whole.all_interactions(), on_epoch)
    return replace(result, embeddings=scorer, data=whole, is_refit=True)
