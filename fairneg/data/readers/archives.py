"""A user's file as bytes, wherever it lies: on disk, in a gzip file or in a zip archive."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from fairneg.data.readers.encoding import read_bytes
from fairneg.errors import InputError
from fairneg.memory import require_memory

MAX_UNPACKED_BYTES = 4 * 2**30
# Tables shrink about 5 times, and very regular ones 30 times. Far beyond that lies no real data.
_MAX_RATIO, _ANY_RATIO_UP_TO = 200, 2**26
_GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


@dataclass(frozen=True)
class File:
    """`label` is for messages. `name` is the last part of its path, without `.gz`."""

    label: str
    name: str
    stored: Callable[[], bytes]

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def read(self) -> bytes:
        """The content, unpacked if it is gzip."""
        raw = self.stored()
        if not raw.startswith(_GZIP):
            return raw
        return _unpack(lambda: gzip.GzipFile(fileobj=io.BytesIO(raw)), len(raw), self.label)


def require_size(unpacked: int, packed: int, label: str) -> None:
    """Refuse an archive that would fill the memory."""
    if unpacked > min(max(_MAX_RATIO * packed, _ANY_RATIO_UP_TO), MAX_UNPACKED_BYTES):
        raise InputError(
            f"{label} unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB, or to more than "
            f"{_MAX_RATIO} times its size. If that is as it should be, unpack it yourself."
        )


def _unpack(opened: Callable[[], IO[bytes] | gzip.GzipFile], packed: int, label: str) -> bytes:
    whole = io.BytesIO()
    try:
        with opened() as stream:
            while piece := stream.read(2**24):
                whole.write(piece)
                require_size(whole.tell(), packed, label)
    except _BROKEN as error:
        raise _unreadable(label, error) from None
    return whole.getvalue()


def _unreadable(label: str, error: Exception) -> InputError:
    cause = "it is encrypted" if "encrypted" in str(error) else error
    return InputError(
        f"{label} cannot be unpacked ({cause}). Fetch it again, or unpack it yourself."
    )


def _name(path: str) -> str:
    name = PurePosixPath(path.replace("\\", "/")).name
    return name[:-3] if name.lower().endswith(".gz") else name


def _read(path: Path) -> bytes:
    size = path.stat().st_size if path.is_file() else 0
    require_memory(2 * size, f"Reading {path}", "Save only the columns and rows that you need.")
    return read_bytes(path)


def file_at(path: Path) -> File:
    """A file on disk."""
    return File(str(path), _name(path.name), partial(_read, path))


def open_zip(source: Path | bytes, label: str) -> zipfile.ZipFile:
    """The archive, or a clear error."""
    try:
        return zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)
    except _BROKEN as error:
        raise _unreadable(label, error) from None


def is_spreadsheet(archive: zipfile.ZipFile) -> bool:
    """Whether the archive is an xlsx file."""
    return "xl/workbook.xml" in archive.namelist()


def _member(source: Path | bytes, entry: zipfile.ZipInfo, label: str) -> bytes:
    require_size(entry.file_size, entry.compress_size, label)
    with open_zip(source, label) as archive:
        return _unpack(lambda: archive.open(entry), entry.compress_size, label)


def files_in_zip(source: Path | bytes, label: str) -> list[File] | None:
    """The files at any depth, but for a system's hidden ones. None if it is a spreadsheet."""
    with open_zip(source, label) as archive:
        if is_spreadsheet(archive):
            return None
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    return [
        File(place, _name(entry.filename), partial(_member, source, entry, place))
        for entry in entries
        if not _name(entry.filename).startswith(".") and (place := f"{label}/{entry.filename}")
    ]


def files_in(path: Path) -> list[File] | None:
    """The files of a folder or a zip archive; None if `path` is one table."""
    try:
        if path.is_dir():
            entries = sorted(entry for entry in path.iterdir() if entry.is_file())
            return [file_at(entry) for entry in entries if not entry.name.startswith((".", "~$"))]
        if not path.is_file():  # A pipe can be read only once.
            return None
        with path.open("rb") as file:
            is_zip = file.read(len(ZIP)) == ZIP
    except OSError as error:
        raise InputError(f"Cannot read {path}: {str(error.strerror).lower()}.") from None
    return files_in_zip(path, str(path)) if is_zip else None
