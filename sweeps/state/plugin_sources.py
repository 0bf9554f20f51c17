"""Archive the user's plugin modules in the sweep's folder, to make the folder self-contained.

The version that ran last is `<module>.py`, where the folder's spec.yaml finds it. Every version
that has run is kept as `modules/<module>.<n>.py`.
"""

import logging
from itertools import count, takewhile
from pathlib import Path

from fairneg import plugins
from fairneg.errors import argument
from fairneg.system.storage import write_atomic
from search_spaces import Arm, Spec

log = logging.getLogger(__name__)

_VERSIONS = "modules"


def _modules(spec: Spec | None, arms: list[Arm]) -> set[str]:
    names = [spec.search.sampler] if spec else []
    for arm in arms:
        names += [arm.method, arm.fixed.get("backbone", ""), *arm.fixed.get("metrics", ())]
        names += arm.space["backbone"].grid() if "backbone" in arm.space else ()
    return {plugins.module_of(name) for name in names if ":" in name}


def installed_modules(arms: list[Arm], sources: dict[str, str]) -> list[str]:
    """Return the plugin modules that are not sent as source, and so must be on every node."""
    return sorted(_modules(None, arms) - sources.keys())


def sources_of(spec: Spec, arms: list[Arm]) -> dict[str, str]:
    """Return the source of each single-file plugin module that a sweep names, by module name."""
    named = _modules(spec, arms)
    return {module: text for module, text in plugins.loaded_sources().items() if module in named}


def _version(folder: Path, module: str, number: int) -> Path:
    return folder / _VERSIONS / f"{module}.{number}.py"


def _versions(folder: Path, module: str) -> list[Path]:
    return list(takewhile(Path.is_file, (_version(folder, module, n) for n in count(1))))


def _has_changed(archived: list[Path], text: str) -> bool:
    return not archived or archived[-1].read_text(encoding="utf-8", errors="replace") != text


def warn_of_changes(folder: Path, sources: dict[str, str]) -> None:
    """Warn about each module whose source has changed since the sweep last ran."""
    for module, text in sources.items():
        if (archived := _versions(folder, module)) and _has_changed(archived, text):
            log.warning(
                "%s.py has changed since this sweep last ran; the earlier version is %s. Ended "
                "runs are kept, and the remaining runs use the new version. If the change affects "
                f"results, choose another {argument('out')}.",
                module,
                archived[-1],
            )


def keep_sources(folder: Path, sources: dict[str, str]) -> None:
    """Archive the sources that are about to run."""
    for module, text in sources.items():
        if _has_changed(archived := _versions(folder, module), text):
            (folder / _VERSIONS).mkdir(exist_ok=True)
            write_atomic(_version(folder, module, len(archived) + 1), text)
        write_atomic(folder / f"{module}.py", text)
