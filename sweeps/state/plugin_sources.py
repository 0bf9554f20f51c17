"""Archive the user's plugin modules in the sweep's folder, to make the folder self-contained.

The version that ran last is `<module>.py`, where the folder's spec.yaml finds it. Every version
that has run is kept as `modules/<module>.<n>.py`.
"""

import logging
from collections.abc import Iterator
from itertools import count, takewhile
from pathlib import Path

from fairneg import plugins
from fairneg.errors import InputError
from fairneg.system.storage import write_atomic
from search_spaces import Arm

log = logging.getLogger(__name__)

_VERSIONS = "modules"


def _plugin_names(arm: Arm) -> Iterator[str]:
    yield from (arm.method, *arm.fixed.get("metrics", ()))
    if "backbone" in arm.space:
        yield from arm.space["backbone"].grid()
    elif "backbone" in arm.fixed:
        yield arm.fixed["backbone"]


def _modules(arms: list[Arm]) -> set[str]:
    return {plugins.module_of(name) for arm in arms for name in _plugin_names(arm) if ":" in name}


def installed_modules(arms: list[Arm], sources: dict[str, str]) -> list[str]:
    """Return the plugin modules that are not sent as source, and so must be on every node."""
    return sorted(_modules(arms) - sources.keys())


def sources_of(arms: list[Arm]) -> dict[str, str]:
    """Return the source of each single-file plugin module that the arms name, by module name."""
    named = _modules(arms)
    if "__main__" in named:
        raise InputError(
            "A sweep's workers cannot import a class from __main__. Move it to a file such as "
            "mine.py, and name it as mine:Class."
        )
    return {module: text for module, text in plugins.loaded_sources().items() if module in named}


def _version(folder: Path, module: str, number: int) -> Path:
    return folder / _VERSIONS / f"{module}.{number}.py"


def _versions(folder: Path, module: str) -> list[Path]:
    return list(takewhile(Path.is_file, (_version(folder, module, n) for n in count(1))))


def _has_text(file: Path, text: str) -> bool:
    return file.read_text(encoding="utf-8", errors="replace") == text


def warn_of_changes(folder: Path, sources: dict[str, str]) -> None:
    """Warn about each module whose source has changed since the sweep last ran."""
    for module, text in sources.items():
        if (archived := _versions(folder, module)) and not _has_text(archived[-1], text):
            log.warning(
                "%s.py has changed since this sweep last ran; the earlier version is %s. "
                "Ended runs are kept, and the remaining runs use the new version. If the change "
                "affects results, choose another --out.",
                module,
                archived[-1],
            )


def keep_sources(folder: Path, sources: dict[str, str]) -> None:
    """Archive the sources that are about to run."""
    for module, text in sources.items():
        archived = _versions(folder, module)
        if not (archived and _has_text(archived[-1], text)):
            (folder / _VERSIONS).mkdir(exist_ok=True)
            write_atomic(_version(folder, module, len(archived) + 1), text)
        write_atomic(folder / f"{module}.py", text)
