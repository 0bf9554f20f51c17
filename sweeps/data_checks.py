"""Check that a sweep's methods, bounds, metrics and splits suit its data."""

import logging

import torch

from fairneg.data import Dataset
from fairneg.data.periods import periods_of
from fairneg.data.preprocessing.backtest import other_split
from fairneg.data.preprocessing.split import is_split_at_random
from fairneg.errors import InputError, argument
from fairneg.evaluation import Evaluator
from fairneg.methods.pair_weights import RecencyConfig
from fairneg.methods.registry import find_method
from fairneg.metrics import metric_of
from fairneg.metrics.registry import needs_user_groups
from fairneg.reranking.policies import bound_problem
from fairneg.settings.config_errors import SettingError
from fairneg.training.resolve_config import (
    check_config_for_data,
    require_times,
    resolve,
    warn_of_unused_weights,
)
from search_spaces import Arm, Spec

log = logging.getLogger(__name__)


def supported_arms(arms: list[Arm], data: Dataset) -> list[Arm]:
    """Return the arms whose method supports the data, and warn about each of the others."""
    reasons = {arm.label: find_method(arm.method).objection(data) for arm in arms}
    kept = [arm for arm in arms if reasons[arm.label] is None]
    for arm in kept or arms:
        config = resolve(arm.settings(arm.start))
        check_config_for_data(config, data)
        if "recency" in arm.space and isinstance(config, RecencyConfig):
            require_times(data)
        for split in ("valid", "test") if arm is kept[0] else ():
            # Evaluator rejects a split in which some group has no held-out interactions.
            Evaluator(config, data, split, torch.device("cpu"))
    for label, reason in reasons.items():
        if reason is not None:
            log.warning("Leaving out %s: %s", label, reason)
    warn_of_unused_weights((arm.method for arm in kept), data)
    return kept


def check_spec_for_data(spec: Spec, arms: list[Arm], data: Dataset) -> None:
    """Reject bounds, metrics and fresh splits that the data cannot give."""
    for config, bounds in ((resolve(arm.settings(arm.start)), arm.rerank_bounds) for arm in arms):
        if problem := bound_problem(data, config.rerank_for, bounds, config.ks[0]):
            raise SettingError(("rerank_bounds",), problem)
    for section in ("objectives", "constraints"):
        for key in getattr(spec, section):
            if needs_user_groups(metric_of(key)) and not data.user_group_names:
                problem = (
                    f"{key} needs user groups, and {data.name} has none. Add "
                    f"{argument('users', 'FILE')}."
                )
                raise SettingError((section,), problem)
    if not spec.confirm_splits:
        return
    if not spec.confirm_seeds:
        problem = "it repeats the confirm stage, which `confirm_seeds: 0` turns off. Raise that."
        raise SettingError(("confirm_splits",), problem)
    if not (periods_of(data) or is_split_at_random(data)):
        problem = (
            f"{data.name} is split by each user's time or as given, and not at random or by date. "
            "Remove this key."
        )
        raise SettingError(("confirm_splits",), problem)
    config = resolve(arms[0].settings(arms[0].start))
    for number in range(1, spec.confirm_splits + 1):
        try:
            fresh = other_split(data, number)
            for split in ("valid", "test"):
                Evaluator(config, fresh, split, torch.device("cpu"))
        except InputError as error:
            what = "earlier period" if periods_of(data) else "fresh split"
            raise SettingError(("confirm_splits",), f"{what} {number}: {error}") from None
