"""Reject work that cannot fit in memory, before the operating system kills the process."""

import psutil

from fairneg.errors import InputError

_GIB = 2**30


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise an InputError if the machine has fewer than `needed` bytes of memory.

    Pass a lower bound, so that work that could fit is never rejected.
    """
    if needed > (total := psutil.virtual_memory().total):
        raise InputError(
            f"{what} needs at least {needed / _GIB:,.0f} GiB of memory, and this machine has "
            f"{total / _GIB:,.0f} GiB. {fix}"
        )
