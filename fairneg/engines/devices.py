"""Find out whether torch can use a GPU, by running a kernel on it, and if not, why."""

import os
import platform
import re
import shutil
import sysconfig
import warnings
from pathlib import Path
from typing import Any

import torch

_OUT_OF_MEMORY = re.compile(r"(?i)out of memory|_STATUS_ALLOC_FAILED|cudaErrorMemoryAllocation")


def first_line(error: BaseException) -> str:
    """Return an error's message, shortened for use within a sentence."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether torch or a CUDA library found the device's memory full."""
    is_worded = isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))
    return is_worded or isinstance(error, torch.OutOfMemoryError)


def build_problem() -> str | None:
    """Return why this installation of torch can use no GPU at all, or None. CUDA stays unused."""
    if torch.backends.cuda.is_built():
        return None
    if (platform.system(), platform.machine()) == ("Darwin", "arm64"):
        return "Apple Silicon has no CUDA"
    return f"torch {torch.__version__} is a build without CUDA"


def launcher_problem() -> str | None:
    """Return why Triton cannot build the C launchers of its GPU kernels here, or None."""
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "it needs a C compiler: install gcc"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "it needs Python's headers: install python3-dev"
    return None


def gpu_problem(index: int = 0) -> str | None:
    """Return why torch cannot compute on a GPU, or None if it can. This initialises CUDA."""
    if problem := build_problem():
        return problem
    try:
        with warnings.catch_warnings(action="ignore"):  # They repeat the error, at length.
            total = torch.ones(8, device=torch.device("cuda", index)).cumsum(0).sum().item()
    except (RuntimeError, AssertionError) as error:
        if "no kernel image" not in str(error):
            return first_line(error)
        major, minor = torch.cuda.get_device_capability(index)
        return (
            f"{torch.cuda.get_device_name(index)} is sm_{major}{minor}, and torch "
            f"{torch.__version__} has kernels only for {', '.join(torch.cuda.get_arch_list())}"
        )
    return None if total == 36 else "a kernel gave a wrong result"


def survey_gpus() -> dict[str, Any]:
    """Return the `name` and `memory` of the `devices`, or none of them and the `gpu_problem`.

    One unusable GPU rules out all, since Ray hands them out by number. This initialises CUDA.
    """
    indices = range(max(torch.cuda.device_count(), 1))
    if problem := next(filter(None, map(gpu_problem, indices)), None):
        return {"devices": [], "gpu_problem": problem}
    found = map(torch.cuda.get_device_properties, indices)
    devices = [{"name": device.name, "memory": device.total_memory} for device in found]
    return {"devices": devices, "gpu_problem": None}
