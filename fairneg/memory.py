"""Refuse work that cannot fit in this machine's memory, before the system ends it unexplained."""

import psutil

from fairneg.errors import InputError

_GIB = 2**30


def require_memory(needed: float, what: str, fix: str) -> None:
    """`needed` is a lower estimate in bytes, so that nothing that could work is refused."""
    if needed > (present := psutil.virtual_memory().total):
        raise InputError(
            f"{what} needs at least {needed / _GIB:,.0f} GiB of memory, and this machine has "
            f"{present / _GIB:,.0f} GiB. {fix}"
        )
