"""Inspect the software and the GPUs of the machine that this code runs on.

The module is pickled by value to reach a node, and imports only the standard library at top
level, so it also works where fairneg is not installed.
"""

from __future__ import annotations  # So that a pickled function refers to no class.

import contextlib
import hashlib
import importlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypedDict

_LIBRARIES = ("ray", "torch", "numpy", "scipy", "numba", "pydantic")


class Gpu(TypedDict):
    """A usable GPU, with its `memory` in bytes."""

    name: str
    memory: int


class Probe(TypedDict, total=False):
    """What is known of a machine. Without usable `devices`, `gpu_problem` may say why."""

    host: str
    processor: str
    versions: dict[str, str | None]
    import_error: str | None
    devices: list[Gpu]
    gpu_problem: str | None


def _installed_version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _source_digest() -> str | None:
    """Return a hash of fairneg's source, to tell apart checkouts with the same version number."""
    spec = importlib.util.find_spec("fairneg")
    if spec is None or spec.origin is None:
        return None
    texts = sorted(file.read_text("utf-8") for file in Path(spec.origin).parent.rglob("*.py"))
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]


def software() -> dict[str, str | None]:
    """Return the versions that a run's result depends on, with None for a missing package."""
    try:
        version = importlib.import_module("fairneg").__version__
    except (ImportError, AttributeError):
        version = None
    versions = {"fairneg": version, "source": _source_digest(), "python": platform.python_version()}
    return versions | {name: _installed_version(name) for name in _LIBRARIES}


def _import_error(sources: Mapping[str, str], modules: Sequence[str]) -> str | None:
    try:
        for name in ("sweeps.execution.worker", *modules):
            importlib.import_module(name)
        for name, source in sources.items():
            importlib.import_module("fairneg.settings.plugins").load_source(name, source)
    except Exception as error:
        return f"cannot import {name} ({type(error).__name__}: {error})"
    return None


def _gpus() -> Probe:
    try:
        return importlib.import_module("fairneg.engines.devices").survey_gpus()
    except Exception as error:
        return {"devices": [], "gpu_problem": f"{type(error).__name__}: {error}"}


def processor() -> str:
    """Return the model name of this machine's CPU."""
    with contextlib.suppress(OSError):
        if named := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return named[1]
    return platform.processor() or platform.machine()


def examine(sources: Mapping[str, str], modules: Sequence[str], devices: bool = False) -> Probe:
    """Return what a sweep needs to know of this machine.

    Args:
        sources: The source of the user's single-file plugins, by module name.
        modules: Other modules that a worker has to import.
        devices: Whether to run a kernel on each GPU, which gives the usable `devices` or the
            `gpu_problem`. After that, the process cannot be assigned another GPU.
    """
    error = _import_error(sources, modules)
    gpus: Probe = _gpus() if devices else {"devices": [], "gpu_problem": None}
    return {
        "host": socket.gethostname(),
        "processor": processor(),
        "versions": software(),
        "import_error": error,
        **gpus,
    }


def reveal_gpus() -> None:
    """Show the GPUs to a Ray task that reserves none, from which Ray may hide them."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        del os.environ["CUDA_VISIBLE_DEVICES"]


def examine_gpu_node(sources: Mapping[str, str], modules: Sequence[str]) -> Probe:
    """Run `examine` with the GPUs, from a Ray task that reserves none."""
    reveal_gpus()
    return examine(sources, modules, devices=True)


def faults(probe: Probe, expected: Mapping[str, str | None]) -> list[str]:
    """Return the errors that exclude a node, from its `examine` result and `expected` versions."""
    versions = probe["versions"]
    missing = [name for name in ("fairneg", *_LIBRARIES) if expected[name] and not versions[name]]
    if missing:
        return [f"lacks {', '.join(missing)}"]
    errors = []
    if versions["fairneg"] != expected["fairneg"]:
        errors.append(
            f"has fairneg {versions['fairneg']}, and the driver has {expected['fairneg']}"
        )
    if probe["import_error"]:
        errors.append(probe["import_error"])
    return errors


def differences(probe: Probe, expected: Mapping[str, str | None]) -> list[str]:
    """Return the node's version differences from `expected`, which merit only a warning.

    CPU and CUDA builds of the same release count as equal.
    """
    return [
        f"{'fairneg source' if name == 'source' else name} {actual} (driver: {expected[name]})"
        for name, actual in probe["versions"].items()
        if name != "fairneg"
        and str(actual).partition("+")[0] != str(expected[name]).partition("+")[0]
    ]
