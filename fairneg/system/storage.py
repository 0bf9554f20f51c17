"""Atomic writes, and folders with a manifest that names their format and version."""

import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from fairneg.errors import InputError, argument

PARTIAL = ".partial"


def _temporary_sibling(path: Path) -> Path:
    # A name may have 255 bytes, and a character takes up to 4.
    return path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}{PARTIAL}")


@contextmanager
def staged_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a file to write, which takes the place of `path` if the block succeeds."""
    partial = _temporary_sibling(path)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomic(path: Path, content: str | bytes) -> None:
    """Write a file atomically: even after a crash, it has the old content or all of the new."""
    with staged_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, value: Any, indent: int | None = 2) -> None:
    """Write strict JSON atomically."""
    write_atomic(path, json.dumps(value, indent=indent, ensure_ascii=False, allow_nan=False) + "\n")


def is_vacant(path: Path) -> bool:
    """Return True if `path` is absent, or a folder that is empty apart from partial writes."""
    if not path.exists():
        return True
    return path.is_dir() and all(entry.name.endswith(PARTIAL) for entry in path.iterdir())


def require_writable(path: Path) -> None:
    """Raise an InputError if the folder `path` cannot be created or written to."""
    existing = next(
        ancestor for ancestor in (path.absolute(), *path.absolute().parents) if ancestor.exists()
    )
    if not existing.is_dir():
        raise InputError(
            f"Cannot write to {path}: {existing} is a file. Choose another {argument('out')}."
        )
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write to {path}: {existing} is read-only. Choose another {argument('out')}."
        )


def require_vacant(path: Path) -> None:
    """Raise an InputError if the output folder `path` is not empty or not writable."""
    if not is_vacant(path):
        raise InputError(
            f"{path} already has other content, and is never overwritten. Choose another "
            f"{argument('out')}, or remove it."
        )
    require_writable(path)


@contextmanager
def staged_folder(path: Path) -> Iterator[Path]:
    """Yield a staging folder, and move its content to the vacant `path` if the block succeeds."""
    require_vacant(path)
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # An existing folder may be a mount point or the working directory, so it is filled in place.
    stage = _temporary_sibling(path / "stage" if path.exists() else path)
    stage.mkdir()
    try:
        yield stage
        require_vacant(path)  # Another process may have filled it in the meantime.
        if stage.parent != path:
            stage.replace(path)
            return
        # The manifest goes last: a folder that has one is complete.
        for entry in sorted(stage.iterdir(), key=lambda entry: (entry.suffix == ".json", entry)):
            entry.replace(path / entry.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@dataclass(frozen=True)
class FolderFormat:
    """A kind of stored folder, marked by a JSON manifest with `format` and `version` keys.

    `on_read` is called with every manifest that is read.
    """

    name: str
    version: int
    manifest: str
    made_by: str
    on_read: Callable[[dict[str, Any]], None] = lambda manifest: None

    def holds(self, folder: Path) -> bool:
        """Return True if `folder` has this format's manifest, of any version."""
        try:
            return bool(json.loads((folder / self.manifest).read_bytes())["format"] == self.name)
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def write(self, folder: Path, content: dict[str, Any], version: int | None = None) -> None:
        """Write the manifest, with the latest version unless the content needs only an earlier."""
        header = {"format": self.name, "version": version or self.version}
        write_json(folder / self.manifest, header | content | header)

    def read(self, folder: Path) -> dict[str, Any]:
        """Return the manifest, or raise an InputError for another format or a newer version."""
        if not self.holds(folder):
            cause = f"has no readable {self.manifest}" if folder.exists() else "does not exist"
            raise InputError(f"{folder} {cause}. Name a folder written by `{self.made_by}`.")
        content: dict[str, Any] = json.loads((folder / self.manifest).read_bytes())
        version = content.get("version")
        if not isinstance(version, int) or version > self.version:
            raise InputError(
                f"{folder} has format version {version}, and this release reads up to "
                f"{self.version}. Upgrade fairneg."
            )
        self.on_read(content)
        return content


def cache_folder() -> Path:
    """Return the folder for files that can be made again: FAIRNEG_CACHE, or the system's."""
    import pooch  # Lazy: it is slow to import.

    return Path(os.environ.get("FAIRNEG_CACHE") or pooch.os_cache("fairneg")).expanduser()
