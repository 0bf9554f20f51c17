"""Import a user's own class, named as `module:Class`.

The module is a single file in one of the search folders, or anything that Python can import.
Those folders never go on `sys.path`, where a user's `analysis.py` would hide our package.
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

from fairneg.config import TrainConfig
from fairneg.config_errors import SettingError
from fairneg.errors import InputError, suggest

Kind = TypeVar("Kind")

_PREFIX = "fairneg_plugin_"
_folders: list[Path] = []
_sources: dict[str, str] = {}


@contextmanager
def searching(folder: Path) -> Iterator[None]:
    """Look for modules in `folder` first, for the length of the block."""
    _folders.insert(0, folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def loaded_sources() -> dict[str, str]:
    """The text of each single-file module that was loaded, which a sweep sends to its workers."""
    return dict(_sources)


def module_of(reference: str) -> str:
    """The module that `module:Class` or `module.py:Class` names."""
    return reference.partition(":")[0].removesuffix(".py")


def load_source(module: str, source: str, filename: str | None = None) -> ModuleType:
    """Run `source` as the plug-in `module`, unless that same text is loaded already."""
    name = _PREFIX + module
    if _sources.get(module) != source:
        _sources.pop(module, None)
        sys.modules[name] = loaded = ModuleType(name)
        loaded.__file__ = file = filename or f"{module}.py"
        # A worker has no such file, and its tracebacks should still quote the lines.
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


def _explain(module: str, error: BaseException) -> str:
    """Why `module` did not load, with the place and the fix."""
    if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
        return (
            f"there is no module {module!r}. Put a single file beside the spec or in the current "
            "folder, or install the package."
        )
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}. Correct it."
    own = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") in (module, _PREFIX + module)
    ]
    fix = "Correct it."
    if isinstance(error, ModuleNotFoundError):
        fix = "Install it: a single-file module cannot import the files beside it."
    elif isinstance(error, SystemExit):
        fix = 'Put the script\'s own work under `if __name__ == "__main__":`.'
    elif isinstance(error, UnicodeDecodeError) and not own:
        fix = "Save it as UTF-8."
    return f"{own[-1] if own else module}: {type(error).__name__}: {error}. {fix}"


def import_class(reference: str, base: type) -> type:
    """The subclass of `base` that `module:Class` names."""
    module, name = module_of(reference), reference.partition(":")[2]
    if not all(part.isidentifier() for part in [*module.split("."), name]):
        raise InputError(f"{reference!r} should have the form module:Class, without a folder.")
    try:
        loaded = _import(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot import {reference}: {_explain(module, error)}") from error
    found = getattr(loaded, name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        fits = [
            key
            for key, each in vars(loaded).items()
            if isinstance(each, type)
            and issubclass(each, base)
            and not each.__module__.startswith("fairneg.")
        ]
        hint = suggest(name, fits) if fits else "Define one."
        raise InputError(f"{module} has no subclass of {base.__name__} named {name!r}. {hint}")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(getattr(found, "__abstractmethods__", ())))
        raise InputError(f"{reference} is incomplete. Define: {missing}.")
    config = getattr(found, "Config", None)
    if not (isinstance(config, type) and issubclass(config, TrainConfig)):
        raise InputError(f"the Config of {reference} should be a subclass of fairneg.TrainConfig.")
    return found


@cache
def builtin_classes(package: str, base: type) -> dict[str, type]:
    """The subclasses of `base` that declare a name in the modules of `package`."""
    found = {}
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__, f"{package}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, base) and "name" in vars(value):
                found[vars(value)["name"]] = value
    return dict(sorted(found.items()))


def find_class(key: str, name: object, builtin: dict[str, type[Kind]], base: type) -> type[Kind]:
    if isinstance(name, str) and name in builtin:
        return builtin[name]
    if not isinstance(name, str) or ":" not in name:
        raise SettingError((key,), f"unknown {key} {name!r}. {suggest(name, builtin)}")
    try:
        return import_class(name, base)
    except InputError as error:
        raise SettingError((key,), str(error)) from error
