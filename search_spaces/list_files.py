"""Read the files of outside lists that a spec names, and pin each to its content."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fairneg.errors import InputError
from fairneg.settings.config_errors import SettingError
from search_spaces.arm import Arm
from search_spaces.notation import KeyPath
from search_spaces.spec import method_entries
from search_spaces.yaml_text import Document

if TYPE_CHECKING:
    from fairneg.methods.external import ExternalConfig

_KEY = "scores"


def list_configs(arm: Arm) -> list["ExternalConfig"]:
    """Return a config for each file of lists that an arm reads."""
    from fairneg.methods.external import ExternalConfig  # These import torch.
    from fairneg.training.resolve_config import resolve

    if _KEY not in arm.fixed | arm.start:
        return []
    points = [{_KEY: file} for file in arm.space[_KEY].grid()] if _KEY in arm.space else [{}]
    configs = (resolve(arm.settings(arm.start | point)) for point in points)
    return [config for config in configs if isinstance(config, ExternalConfig)]


def _pin(config: "ExternalConfig", folder: Path) -> str:
    from fairneg.data.lists.references import hold, pinned

    # Unlike Path.expanduser, this leaves a file named `~draft.csv` alone.
    file = os.path.normpath(folder / os.path.expanduser(config.file))  # noqa: PTH111
    lists = config.model_copy(update={_KEY: file + config.scores[len(config.file) :]}).lists()
    hold([lists])
    return pinned(file, lists)


def pin_list_files(
    values: Document, arms: Sequence[Arm], folder_of: Callable[[KeyPath], Path]
) -> bool:
    """Replace each file of lists in a spec's values by its absolute path and its fingerprint.

    Args:
        values: The spec's valid values, which are changed in place.
        arms: Its arms.
        folder_of: Gives the folder at which a key's relative path starts.

    Returns:
        Whether the spec names any such file.
    """
    reading = [(arm, configs) for arm in arms if (configs := list_configs(arm))]
    for arm, configs in reading:
        sections: dict[KeyPath, Document] = {
            ("methods", arm.label): method_entries(values["methods"])[arm.label]
        }
        sections |= {(name,): values.get(name) or {} for name in ("space", "base")}
        path, section = next(((*at, _KEY), each) for at, each in sections.items() if _KEY in each)
        try:
            references = [_pin(config, folder_of(path)) for config in configs]
        except InputError as error:
            raise SettingError(path, str(error)) from None
        section[_KEY] = references if _KEY in arm.space else references[0]
    return bool(reading)
