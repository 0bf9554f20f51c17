"""Check the outside lists that a sweep names, and collect them for its workers."""

import logging
from collections.abc import Iterator, Sequence

import torch

from fairneg.data import Dataset
from fairneg.data.lists.outside_lists import OutsideLists
from fairneg.errors import InputError
from fairneg.evaluation import Evaluator
from fairneg.methods.external import ExternalConfig
from fairneg.reranking.policies import FLOOR
from fairneg.settings.config_errors import SettingError
from fairneg.training.list_findings import examine
from search_spaces import Arm, Spec
from search_spaces.list_files import list_configs

log = logging.getLogger(__name__)


def _configs(arms: Sequence[Arm]) -> Iterator[tuple[Arm, ExternalConfig]]:
    return ((arm, config) for arm in arms for config in list_configs(arm))


def lists_of(arms: Sequence[Arm]) -> list[OutsideLists]:
    """Return the lists that the arms of a loaded spec name."""
    return [config.lists() for _, config in _configs(arms)]


def check_lists(spec: Spec, arms: Sequence[Arm], data: Dataset) -> None:
    """Refuse lists that do not fit the data or the spec, and say what was found in the others."""
    for arm, config in _configs(arms):
        if spec.confirm_splits:
            raise SettingError(
                ("confirm_splits",),
                f"the lists of {arm.label} were made from one training split, which holds test "
                "items of any other split. Remove this key, or that method.",
            )
        bounds = arm.rerank_bounds if config.rerank is None else (config.rerank,)
        strictest = (max if config.rerank_for == FLOOR else min)(bounds, default=None)
        valid = Evaluator(config, data, "valid", torch.device("cpu"))
        try:
            found = examine(config.lists(), config, {"valid": valid}, strictest)
        except InputError as error:
            raise SettingError(("methods", arm.label, "scores"), str(error)) from None
        for note in found.notes():
            log.warning("%s: %s", arm.label, note)
        if config.refit_for_test:
            log.warning(
                "%s: refit_for_test trains the other methods again, on more data, while its lists "
                "stay as they are. That favours the others on the test split.",
                arm.label,
            )
