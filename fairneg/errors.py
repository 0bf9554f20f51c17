"""The errors that fairneg raises on purpose. Their messages are written for the user."""

import difflib
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

# The arguments whose flag is not their name.
_FLAGS = {"overrides": "set", "limits": "limit", "backbones": "backbone", "methods": "method"}
_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_ARE_SETTINGS = ContextVar("are_settings", default=False)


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


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make `argument` name command-line flags, inside a `with` block."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


@contextmanager
def naming_settings() -> Iterator[None]:
    """Make `argument` name training settings, inside a `with` block."""
    token = _ARE_SETTINGS.set(True)
    try:
        yield
    finally:
        _ARE_SETTINGS.reset(token)


def argument(name: str, value: object = None) -> str:
    """Name an argument as its caller writes it: `--split time`, or in Python `split='time'`.

    A `value` in capitals, such as FILE, is a placeholder.
    """
    if _ARE_SETTINGS.get():
        return f"the setting `{name}`" if value is None else f"the setting `{name}={value}`"
    if _ON_COMMAND_LINE.get():
        flag = f"--{_FLAGS.get(name, name).replace('_', '-')}"
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        if value is None or value is True:
            return flag
        return f"{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"
    is_placeholder = isinstance(value, str) and value.isupper()
    return f"`{name}`" if value is None else f"`{name}={value if is_placeholder else repr(value)}`"


def listed(names: Iterable[str], limit: int = 10, quoted: bool = True) -> str:
    """Join the first `limit` names for a message, and count the rest."""
    texts = [repr(name) if quoted else name for name in names]
    more = f", and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def select_names(given: Iterable[str] | str | None, known: Sequence[str], option: str) -> list[str]:
    """Return the names that an option lists, also with commas, in the order of `known`; or all."""
    texts = [given] if isinstance(given, str) else given or known
    names = [name.strip() for text in texts for name in text.split(",")]
    for name in names:
        if name not in known:
            raise InputError(f"{argument(option)} cannot be {name!r}. {suggest(name, known)}")
    return [name for name in known if name in names]


def suggest(word: object, known: Iterable[str], limit: int = 30) -> str:
    """Return a sentence that suggests the closest known name, or lists them if none is close."""
    names = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {listed(sorted(names.values()), limit, quoted=False)}."
