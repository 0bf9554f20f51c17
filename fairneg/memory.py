"""Reject work that cannot fit in memory, before the operating system kills the process."""

import psutil

from fairneg.errors import InputError

GIB = 2**30


def total_memory() -> int:
    """Return the bytes of memory that this machine has."""
    return int(psutil.virtual_memory().total)


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise an InputError if the machine has fewer than `needed` bytes of memory.

    Pass a lower bound, so that work that could fit is never rejected.
    """
    if needed > (total := total_memory()):
        raise InputError(
            f"{what} needs at least {needed / GIB:,.0f} GiB of memory, and this machine has "
            f"{total / GIB:,.0f} GiB. {fix}"
        )
