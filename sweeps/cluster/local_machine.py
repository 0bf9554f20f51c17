"""What this process may use of its machine, and whether a sweep's runs fit in that."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import torch

from fairneg.engines.devices import survey_gpus
from fairneg.errors import InputError
from fairneg.system.memory import cgroup_values
from fairneg.training.resolve_config import require_training_memory
from sweeps.cluster.gpu_memory import can_use_gpu, largest_config
from sweeps.cluster.node_probe import Probe
from sweeps.plan import Plan

# A socket's path holds 107 bytes. Ray adds at most 70 to that of its temporary folder.
_MAX_RAY_TMPDIR = 107 - 70
_SHORT_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")
_SURVEY_SECONDS = 300


def _cpu_quotas() -> Iterator[float]:
    pairs = [value.split() for value in cgroup_values("", "cpu.max")]
    quotas, periods = (cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    for quota, period in [*pairs, *zip(quotas, periods, strict=False)]:
        if quota.isdecimal():
            yield int(quota) / int(period)


def local_cpus() -> int:
    """Return the CPUs that this process may use, within its affinity and any container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.floor(min([allowed or 1, *_cpu_quotas()])), 1)


def start_gpu_survey() -> Callable[[], Probe]:
    """Begin `survey_gpus` for this machine, and return a function that waits for its result.

    It runs while Ray starts, and in another process, as CUDA would hold memory in this one.
    """
    if not torch.cuda.device_count():
        return lambda: cast(Probe, survey_gpus())
    script = "import json, fairneg.engines.devices as d; print(json.dumps(d.survey_gpus()))"
    process = subprocess.Popen([sys.executable, "-P", "-c", script], stdout=subprocess.PIPE)

    def result() -> Probe:
        try:
            return json.loads(process.communicate(timeout=_SURVEY_SECONDS)[0].splitlines()[-1])
        except (subprocess.TimeoutExpired, ValueError, IndexError):
            process.kill()
            return {"devices": [], "gpu_problem": "a test kernel hung, or crashed its process"}

    return result


def ray_tmpdir() -> str:
    """Return a folder whose path leaves room for Ray's sockets, or raise InputError."""
    preferred = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    for folder in (preferred, *_SHORT_FOLDERS):
        ray_folder = Path(folder, "ray")
        is_writable = os.access(ray_folder if ray_folder.exists() else folder, os.W_OK)
        is_new = folder == preferred and not Path(folder).exists()
        if len(os.fsencode(folder)) <= _MAX_RAY_TMPDIR and (is_writable or is_new):
            return folder
    raise InputError(
        f"Ray's sockets need a writable folder with a path of at most {_MAX_RAY_TMPDIR} "
        f"characters, and {preferred} is none. Set RAY_TMPDIR to one."
    )


def require_local_room(plan: Plan) -> None:
    """Raise InputError, before Ray starts, if a run exceeds this machine's memory or CPUs."""
    for arm in plan.arms:
        if not (can_use_gpu(arm) and torch.cuda.is_available()):
            require_training_memory(largest_config(arm), plan.data)
    if (cpus := plan.spec.resources.cpus) > (available := local_cpus()):
        raise InputError(
            f"resources.cpus: a run asks for {cpus:g} CPUs, and this machine has {available}. "
            "Lower it."
        )
    ray_tmpdir()
