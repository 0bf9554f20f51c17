"""Import a user's own class, named as `module:Class`.

The module is a single file in one of the search folders, or anything that Python can import.
Those folders never go on `sys.path`, where a user's `analysis.py` would shadow our package.
"""

import importlib
import inspect
import linecache
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from fairneg.errors import InputError, suggest
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError
from fairneg.settings.plugin_members import check_members

Kind = TypeVar("Kind")

_PREFIX = "fairneg_plugin_"
_folders: list[Path] = []
_sources: dict[str, str] = {}


@contextmanager
def searching(folder: Path) -> Iterator[None]:
    """Search `folder` first for the modules named as `module:Class`, inside a `with` block.

    Args:
        folder: A folder of single-file modules. It is not added to `sys.path`.

    Yields:
        Nothing. The folder is no longer searched after the block.
    """
    _folders.insert(0, folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def searched_folders() -> list[Path]:
    """Return the folders that `searching` has added, the latest first."""
    return list(_folders)


def loaded_sources() -> dict[str, str]:
    """Return the source of each loaded single-file plugin, which a sweep sends to its workers."""
    return dict(_sources)


def module_of(reference: str) -> str:
    """Return the module name in `module:Class` or `module.py:Class`."""
    return reference.partition(":")[0].removesuffix(".py")


def reference_to(cls: type) -> str:
    """Return how a spec names a class: a built-in one by its name, any other as `module:Class`."""
    if cls.__module__.startswith("fairneg.") and "name" in vars(cls):
        return vars(cls)["name"]
    if getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is not cls:
        raise InputError(
            f"The class {cls.__qualname__} cannot be found by its name. Define it outside any "
            "function or class, and pass its latest definition."
        )
    return f"{cls.__module__.removeprefix(_PREFIX)}:{cls.__name__}"


def load_source(module: str, source: str, filename: str | None = None) -> ModuleType:
    """Execute `source` as the plugin `module`, unless the same source is already loaded."""
    name = _PREFIX + module
    if _sources.get(module) != source:
        _sources.pop(module, None)
        sys.modules[name] = loaded = ModuleType(name)
        loaded.__file__ = file = filename or f"{module}.py"
        # The file does not exist on a worker, but tracebacks should still show its lines.
        linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
        exec(compile(source, file, "exec"), vars(loaded))
        _sources[module] = source
    return sys.modules[name]


def _load_file(module: str, folder: Path) -> ModuleType | None:
    file = folder / f"{module}.py"
    if not file.is_file():
        return None
    return load_source(module, file.read_text(encoding="utf-8-sig"), str(file.absolute()))


def _import(module: str) -> ModuleType:
    for folder in _folders:
        if found := _load_file(module, folder):
            return found
    if module in _sources:
        return sys.modules[_PREFIX + module]
    if module in sys.modules:
        return sys.modules[module]
    return _load_file(module, Path.cwd()) or importlib.import_module(module)


def _explain_import_error(module: str, error: BaseException) -> str:
    """Return a message that says why and where importing `module` failed, and how to fix it."""
    if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
        return (
            f"there is no module {module!r}. Put a single file beside the spec or in the current "
            "folder, or install the package."
        )
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}. Correct it."
    user_frames = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") in (module, _PREFIX + module)
    ]
    fix = "Correct it."
    if isinstance(error, ModuleNotFoundError):
        fix = "Install it: a single-file module cannot import the files beside it."
    elif isinstance(error, SystemExit):
        fix = 'Put the script\'s top-level code under `if __name__ == "__main__":`.'
    elif isinstance(error, UnicodeDecodeError) and not user_frames:
        fix = "Save it as UTF-8."
    return f"{user_frames[-1] if user_frames else module}: {type(error).__name__}: {error}. {fix}"


def import_module_of(reference: str) -> ModuleType:
    """Import and return the module in `module:Class`."""
    module, name = module_of(reference), reference.partition(":")[2]
    if not all(part.isidentifier() for part in [*module.split("."), name]):
        raise InputError(f"{reference!r} should have the form module:Class, without a folder.")
    try:
        return _import(module)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot import {reference}: {_explain_import_error(module, error)}"
        ) from error


def import_class(reference: str, base: type) -> type:
    """Import and return the subclass of `base` that `module:Class` names."""
    module, name = module_of(reference), reference.partition(":")[2]
    loaded = import_module_of(reference)
    found = getattr(loaded, name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        subclasses = [
            key
            for key, value in vars(loaded).items()
            if isinstance(value, type)
            and issubclass(value, base)
            and not value.__module__.startswith("fairneg.")
        ]
        hint = suggest(name, subclasses) if subclasses else "Define one."
        raise InputError(f"{module} has no subclass of {base.__name__} named {name!r}. {hint}")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(getattr(found, "__abstractmethods__", ())))
        raise InputError(f"{reference} is incomplete. Define: {missing}.")
    config = getattr(found, "Config", None if hasattr(base, "Config") else TrainConfig)
    if not (isinstance(config, type) and issubclass(config, TrainConfig)):
        raise InputError(f"the Config of {reference} should be a subclass of fairneg.TrainConfig.")
    check_members(found, base)
    return found


@cache
def builtin_classes(package: str, base: type) -> dict[str, type]:
    """Return the subclasses of `base` in `package` that declare a `name`, by that name."""
    found = {}
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, base) and "name" in vars(value):
                found[vars(value)["name"]] = value
    return dict(sorted(found.items()))


def find_class(key: str, name: object, builtin: dict[str, type[Kind]], base: type) -> type[Kind]:
    """Return the built-in or plugin class `name`, or raise a SettingError for the setting `key`."""
    if isinstance(name, str) and name in builtin:
        return builtin[name]
    if not isinstance(name, str) or ":" not in name:
        raise SettingError((key,), f"unknown {key} {name!r}. {suggest(name, builtin)}")
    try:
        return import_class(name, base)
    except InputError as error:
        raise SettingError((key,), str(error)) from error
