"""Find lists by a reference, which is `FILE`, or pinned to one content, `FILE#fingerprint`.

Pinned lists need no file: they are also found in the memory of a process that holds them, and in
a sweep's folder while that is searched for plugins.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safetensors import SafetensorError

from fairneg.data.lists.outside_lists import OutsideLists
from fairneg.errors import InputError
from fairneg.settings.plugins import searched_folders
from fairneg.system.storage import write_atomic

_PINNED = re.compile(r"(.*)#([0-9a-f]{16})", re.DOTALL)
_held: dict[str, OutsideLists] = {}


def split_reference(reference: str) -> tuple[str, str | None]:
    """Return the file, and the fingerprint if the reference is pinned."""
    found = _PINNED.fullmatch(reference)
    return (found[1], found[2]) if found else (reference, None)


def pinned(file: str, lists: OutsideLists) -> str:
    """Return the reference to these lists of a file."""
    return f"{file}#{lists.fingerprint}"


def is_moved(before: object, now: object) -> bool:
    """Return whether two values are references to the same lists, wherever their files are."""
    first, second = (split_reference(str(each))[1] for each in (before, now))
    return first is not None and first == second


def hold(lists: Iterable[OutsideLists]) -> None:
    """Keep lists in this process's memory."""
    _held.update((each.fingerprint, each) for each in lists)


@contextmanager
def holding(lists: OutsideLists) -> Iterator[None]:
    """Keep lists in this process's memory, inside a `with` block."""
    is_new = lists.fingerprint not in _held
    hold([lists])
    try:
        yield
    finally:
        if is_new:
            del _held[lists.fingerprint]


def _copy_in(folder: Path, fingerprint: str) -> Path:
    return folder / "lists" / f"{fingerprint}.safetensors"


def keep_copies(folder: Path, text: str) -> None:
    """Store in a sweep's folder the held lists that its spec's `text` pins, unless it has them."""
    for fingerprint, lists in _held.items():
        if f"#{fingerprint}" in text and not (file := _copy_in(folder, fingerprint)).exists():
            file.parent.mkdir(exist_ok=True)
            write_atomic(file, lists.to_bytes())


def find_pinned(fingerprint: str) -> OutsideLists | None:
    """Return lists from memory or from a searched folder, or None if neither has them."""
    if fingerprint in _held:
        return _held[fingerprint]
    for file in filter(Path.is_file, (_copy_in(each, fingerprint) for each in searched_folders())):
        with suppress(SafetensorError, KeyError, TypeError, ValueError):
            if (lists := OutsideLists.from_bytes(file.read_bytes())).fingerprint == fingerprint:
                return lists
        raise InputError(f"{file} is damaged. Restore it, or remove it to use the original file.")
    return None
