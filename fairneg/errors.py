"""The errors that fairneg raises on purpose. Their messages are written for the user."""

import difflib
from collections.abc import Iterable


class FairNegError(Exception):
    """The base class of fairneg's errors.

    The command line prints the message and exits with code 1.
    """


class InputError(FairNegError, ValueError):
    """A setting, spec, data file or argument is invalid.

    The message names the cause and the fix. The command line exits with code 2.
    """


class DivergedError(FairNegError, ArithmeticError):
    """Training diverged: the loss or the embeddings overflowed or became NaN."""


def suggest(word: object, known: Iterable[str], limit: int = 30) -> str:
    """Return a sentence that suggests the closest known name, or lists them if none is close."""
    names = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    listed = sorted(names.values())
    more = f", and {len(listed) - limit} more" if len(listed) > limit else ""
    return f"Choose from: {', '.join(listed[:limit])}{more}."
