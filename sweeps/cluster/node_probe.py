"""Look at the software and the GPUs of the machine that this runs on.

The module travels to a node by value and imports only the standard library at its top, so it
also works where fairneg is missing.
"""

import hashlib
import importlib
import importlib.metadata
import importlib.util
import os
import platform
import socket
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

_LIBRARIES = ("ray", "torch", "numpy", "scipy", "numba", "pydantic")


def _installed(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def _source_digest() -> str | None:
    """Tells apart two checkouts of the training code that carry one version number."""
    spec = importlib.util.find_spec("fairneg")
    if spec is None or spec.origin is None:
        return None
    texts = sorted(file.read_text("utf-8") for file in Path(spec.origin).parent.rglob("*.py"))
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]


def software() -> dict[str, str | None]:
    """The versions that a run's result depends on; None for a package that is missing."""
    try:
        own = importlib.import_module("fairneg").__version__
    except (ImportError, AttributeError):
        own = None
    versions = {"fairneg": own, "source": _source_digest(), "python": platform.python_version()}
    return versions | {name: _installed(name) for name in _LIBRARIES}


def _load_source(module: str, source: str) -> None:
    importlib.import_module("fairneg.plugins").load_source(module, source)


def _import_error(sources: Mapping[str, str], modules: Sequence[str]) -> str | None:
    steps: list[tuple[Callable[..., Any], tuple[str, ...]]] = [
        *((importlib.import_module, (name,)) for name in ("sweeps.execution.worker", *modules)),
        *((_load_source, pair) for pair in sources.items()),
    ]
    for load, arguments in steps:
        try:
            load(*arguments)
        except Exception as error:
            return f"cannot import {arguments[0]} ({type(error).__name__}: {error})"
    return None


def _devices() -> list[dict[str, Any]]:
    try:
        cuda = importlib.import_module("torch").cuda
        found = [cuda.get_device_properties(index) for index in range(cuda.device_count())]
    except Exception:
        return []
    return [{"name": device.name, "memory": device.total_memory} for device in found]


def examine(
    sources: Mapping[str, str], modules: Sequence[str], devices: bool = False
) -> dict[str, Any]:
    """`host`, `versions`, the first `import_error` of a worker's code, and CUDA `devices`.

    Listing the devices starts CUDA, after which a process cannot be given another GPU.
    """
    error = _import_error(sources, modules)
    return {
        "host": socket.gethostname(),
        "versions": software(),
        "import_error": error,
        "devices": _devices() if devices else [],
    }


def examine_gpu_node(sources: Mapping[str, str], modules: Sequence[str]) -> dict[str, Any]:
    """`examine` with the devices, from a task that reserves none of them."""
    # Ray may hide every device from such a task.
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        del os.environ["CUDA_VISIBLE_DEVICES"]
    return examine(sources, modules, devices=True)


def faults(found: Mapping[str, Any], ours: Mapping[str, str | None]) -> list[str]:
    """Why no run may go to the machine of which `examine` returned `found`."""
    versions = found["versions"]
    missing = [name for name in ("fairneg", *_LIBRARIES) if ours[name] and not versions[name]]
    if missing:
        return [f"lacks {', '.join(missing)}"]
    other = f"has fairneg {versions['fairneg']}, and the driver has {ours['fairneg']}"
    return [
        *filter(None, [versions["fairneg"] != ours["fairneg"] and other, found["import_error"]])
    ]


def differences(found: Mapping[str, Any], ours: Mapping[str, str | None]) -> list[str]:
    """What differs there without stopping a run. CPU and CUDA builds of one release are alike."""
    return [
        f"{'fairneg source' if name == 'source' else name} {theirs} (driver: {ours[name]})"
        for name, theirs in found["versions"].items()
        if name != "fairneg" and str(theirs).partition("+")[0] != str(ours[name]).partition("+")[0]
    ]
