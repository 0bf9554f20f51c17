"""Compile kernels once per machine, into a cache that does not depend on the installation."""

import functools
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

from fairneg.system import storage

# Kernels allocate nothing, so they need no reference counts, which would slow their inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def cache_folder() -> Path | None:
    """Return the first usable of NUMBA_CACHE_DIR, fairneg's cache and a private temporary folder.

    The folder's name includes a hash of all kernel sources, because numba does not notice a change
    in a function that a kernel calls. The result is None if no folder is usable.
    """
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    roots = os.environ.get("NUMBA_CACHE_DIR"), storage.cache_folder()
    folders = [Path(root, name) for root in roots if root]
    # Windows has no user ids, and gives each user a temporary folder of their own.
    user = os.getuid() if hasattr(os, "getuid") else None
    for folder in [*folders, Path(tempfile.gettempdir(), f"fairneg-{user}-{name}")]:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so it must belong to the current user.
            if user in (None, folder.lstat().st_uid) and os.access(folder, os.W_OK):
                return folder.absolute()
    return None


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that is inlined into kernels and cannot be called from Python."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def _compile(compiled: Any, signature: tuple[Any, ...]) -> None:
    try:
        compiled.compile(signature)
    except (pickle.UnpicklingError, EOFError):
        compiled.recompile()  # This empties a damaged cache.
        compiled.compile(signature)
    except OSError:
        # A full disk keeps a kernel from being stored, but not from being used.
        if not compiled.overloads:
            raise


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call from Python, which must use positional arguments.

    A file lock lets one process compile it while the others wait and then load it from the cache.
    """
    folder, previous = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled = numba.njit(function, cache=folder is not None, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = previous

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not compiled.overloads:
            with FileLock(folder / f"{function.__name__}.lock") if folder else nullcontext():
                _compile(compiled, tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return call
