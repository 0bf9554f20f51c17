"""Read the bytes of a user's file from disk, from a gzip file, a zip archive or a folder."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import IO

from fairneg.data.readers.encoding import read_bytes
from fairneg.errors import InputError
from fairneg.system.memory import require_memory

MAX_UNPACKED_BYTES = 4 * 2**30
# Tables compress about 5:1, and very regular ones 30:1. A far higher ratio suggests a zip bomb.
_MAX_RATIO, _ANY_RATIO_UP_TO = 200, 2**26
_GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_NUMBER_OR_HASH = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){4}[0-9a-f]{8}|\d+")
_HIDDEN = (".", "_", "~$")


@dataclass(frozen=True)
class File:
    """A file on disk or in a zip archive, which is read on demand.

    Attributes:
        label: The file's name in messages.
        name: The last component of its path, without `.gz`.
        read_raw: A function that returns its bytes, which may still be gzip-compressed.
        parts: For a folder that holds one table in several files, those files.
    """

    label: str
    name: str
    read_raw: Callable[[], bytes]
    parts: tuple["File", ...] = ()

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def read(self) -> bytes:
        """Return the content, decompressed if it is gzip."""
        raw = self.read_raw()
        if not raw.startswith(_GZIP):
            return raw
        return _unpack(lambda: gzip.GzipFile(fileobj=io.BytesIO(raw)), len(raw), self.label)


def require_size(unpacked: int, packed: int, label: str) -> None:
    """Reject an archive whose unpacked size or compression ratio is above the limit."""
    if unpacked > min(max(_MAX_RATIO * packed, _ANY_RATIO_UP_TO), MAX_UNPACKED_BYTES):
        raise InputError(
            f"{label} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB, or to more than "
            f"{_MAX_RATIO} times its size. If that is expected, unpack it yourself."
        )


def _unpack(open_stream: Callable[[], IO[bytes] | gzip.GzipFile], packed: int, label: str) -> bytes:
    buffer = io.BytesIO()
    with _unpacking(label), open_stream() as stream:
        while chunk := stream.read(2**24):
            buffer.write(chunk)
            require_size(buffer.tell(), packed, label)
    return buffer.getvalue()


@contextmanager
def _unpacking(label: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        cause = "it is encrypted" if "encrypted" in str(error) else error
        raise InputError(
            f"{label} cannot be unpacked ({cause}). Fetch it again, or unpack it yourself."
        ) from None


def _name(path: str) -> str:
    name = PurePosixPath(path.replace("\\", "/")).name
    return name[:-3] if name.lower().endswith(".gz") else name


def _read(path: Path) -> bytes:
    size = path.stat().st_size if path.is_file() else 0
    require_memory(2 * size, f"Reading {path}", "Save only the columns and rows that you need.")
    return read_bytes(path)


def are_parts(files: list[File]) -> bool:
    """Return whether the files' names differ only in their numbers, as those of parts do."""
    patterns = {_NUMBER_OR_HASH.sub("#", file.name) for file in files}
    return len(patterns) == 1 and "#" in patterns.pop()


def _files_below(folder: Path) -> list[File]:
    """List a folder's files, also in partitions such as `year=2024`, without a writer's markers."""
    files = []
    for entry in sorted(entry for entry in folder.iterdir() if not entry.name.startswith(_HIDDEN)):
        if entry.is_file():
            files.append(file_at(entry))
        elif "=" in entry.name and entry.is_dir() and not entry.is_symlink():
            files += _files_below(entry)
    return files


def file_at(path: Path) -> File:
    """Return the `File` for a path on disk, which may be a folder of parts."""
    read, parts = partial(_read, path), []
    with suppress(OSError):  # Reading it then gives the message.
        if path.is_dir() and (files := _files_below(path)):
            is_one_table = {file.suffix for file in files} == {path.suffix.lower() or None}
            parts = files if is_one_table or are_parts(files) else []
    # A pipe can be read only once.
    return File(str(path), _name(path.name), read if path.is_file() else cache(read), tuple(parts))


def open_zip(source: Path | bytes, label: str) -> zipfile.ZipFile:
    """Open a zip archive. Raise an `InputError` if it is unreadable."""
    with _unpacking(label):
        return zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)


def _read_member(source: Path | bytes, entry: zipfile.ZipInfo, label: str) -> bytes:
    require_size(entry.file_size, entry.compress_size, label)
    with open_zip(source, label) as archive:
        return _unpack(lambda: archive.open(entry), entry.compress_size, label)


def files_in_zip(source: Path | bytes, label: str) -> list[File] | None:
    """List an archive's files at any depth, except hidden ones. Return None for an xlsx file."""
    with open_zip(source, label) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return None
        entries = [(e, f"{label}/{e.filename}") for e in archive.infolist() if not e.is_dir()]
    files = (File(at, _name(e.filename), partial(_read_member, source, e, at)) for e, at in entries)
    return [file for file in files if not file.name.startswith(".")]


def files_in(path: Path) -> list[File] | None:
    """List the files, and folders of parts, of a folder or a zip archive; None for a table."""
    try:
        if path.is_dir():
            entries = [e for e in sorted(path.iterdir()) if not e.name.startswith((".", "~$"))]
            files = ((file_at(e), e) for e in entries if e.is_file() or "=" not in e.name)
            return [file for file, entry in files if file.parts or entry.is_file()]
        if not path.is_file():  # A pipe can be read only once.
            return None
        with path.open("rb") as file:
            is_zip = file.read(len(ZIP)) == ZIP
    except OSError as error:
        raise InputError(f"Cannot read {path}: {str(error.strerror).lower()}.") from None
    return files_in_zip(path, str(path)) if is_zip else None
