"""Reject work that cannot fit in memory, before the operating system kills the process."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from fairneg.errors import InputError

GIB = 2**30
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cgroup_values(controller: str, name: str) -> Iterator[str]:
    """Yield the content of a file in this process's control group, and in each one above it.

    `controller` is empty for version 2 of control groups.
    """
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError):
                        yield (_CGROUP_ROOT / controller / folder / name).read_text().strip()


def _limits() -> Iterator[int]:
    values = *cgroup_values("", "memory.max"), *cgroup_values("memory", "memory.limit_in_bytes")
    yield from (int(value) for value in values if value.isdecimal())
    with suppress(AttributeError):  # Only Linux has these.
        for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA):
            if (limit := psutil.Process().rlimit(kind)[0]) > 0:
                yield limit


def total_memory() -> int:
    """Return the bytes of this machine's memory, or of a lower limit of a container or a job."""
    return min([int(psutil.virtual_memory().total), *_limits()])


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise an InputError if this process may use fewer than `needed` bytes of memory.

    Pass a lower bound, so that work that could fit is never rejected.
    """
    if needed > (total := total_memory()):
        is_limited = total < psutil.virtual_memory().total
        owner = "this process is limited to" if is_limited else "this machine has"
        raise InputError(
            f"{what} needs at least {needed / GIB:,.1f} GiB of memory, and {owner} "
            f"{total / GIB:,.1f} GiB. {fix}"
        )
