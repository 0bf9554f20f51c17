"""Measure another system's lists as a trained model's are measured."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from fairneg.data import load_data
from fairneg.data.lists.references import holding, pinned
from fairneg.data.load import Source, is_frame
from fairneg.errors import InputError
from fairneg.evaluation import Evaluator
from fairneg.methods.external import External, ExternalConfig
from fairneg.settings.config_errors import SettingError
from fairneg.training.list_findings import ListFindings, examine
from fairneg.training.resolve_config import check_config_for_data, resolve
from fairneg.training.result import Result
from fairneg.training.trainer import train

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Audit(Result):
    """The `Result` of another system's lists.

    Attributes:
        found: What the lists hold, such as unknown items, short lists and ties.
    """

    found: ListFindings = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Convert the audit to JSON-serialisable values.

        Returns:
            Those of a `Result`, and `found`.
        """
        return super().to_dict() | {"found": self.found.to_dict()}


def audit_config(file: str, settings: Mapping[str, Any]) -> ExternalConfig:
    """Validate the settings with which a file of lists is evaluated."""
    fixed = {"method": External.name, "scores": file}
    for key in (key for key in fixed if settings.get(key, fixed[key]) != fixed[key]):
        raise SettingError((key,), "the lists are evaluated as they are. Remove this setting.")
    config = resolve({**settings, **fixed})
    assert isinstance(config, ExternalConfig)
    return config


def evaluate(
    lists: "str | os.PathLike[str] | pd.DataFrame",
    data: Source,
    settings: Mapping[str, Any] | None = None,
    **more_settings: Any,
) -> Audit:
    """Compute every metric of another system's ranked lists or scored candidates.

    The system should have been trained on the training split of `data` alone. An item that it does
    not list is never recommended. Irregularities are logged as warnings, and counted in `found`.

    Args:
        lists: A DataFrame, a TREC run, or a file in any format that interactions can have. It has
            the columns user, item, and rank or score, or else each list is in the order of its
            rows. A user's list may also be one cell, or a column per rank.
        data: A `Dataset`, or any source that `load_data` accepts.
        settings: Settings such as `ks`, `mask_valid` and `rerank`, and those of `external`.
        **more_settings: Settings as keywords. They override `settings`.

    Returns:
        The validation and test metrics with intervals, as from `train`, and what was found.

    Raises:
        InputError: A setting, the lists or the data are invalid, or share no user or item.
    """
    is_file = isinstance(lists, str | os.PathLike)
    if not (is_file or is_frame(lists)):
        raise InputError(f"The lists cannot be a {type(lists).__name__}. Give a file or DataFrame.")
    file = str(Path(lists)) if is_file else "the DataFrame"
    config, dataset = audit_config(file, {**(settings or {}), **more_settings}), load_data(data)
    check_config_for_data(config, dataset)
    outside = config.lists() if is_file else config.read(lists)
    names, cpu = [name for name in dataset.splits if name != "train"], torch.device("cpu")
    found = examine(
        outside, config, {n: Evaluator(config, dataset, n, cpu) for n in names}, config.rerank
    )
    for note in found.notes():
        log.warning("%s", note)
    with holding(outside):
        result = train(dataset, config.model_dump(), scores=pinned(config.file, outside))
    return Audit(**vars(result), found=found)
