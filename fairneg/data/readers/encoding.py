"""Turn a text file in any encoding, with any line ends, into UTF-8 with line feeds."""

import codecs
import logging
from pathlib import Path

from fairneg.errors import InputError, argument

log = logging.getLogger(__name__)

# UTF-32 comes first, because its little-endian byte-order mark (BOM) starts with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"BZh91AY": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"SQLite format 3": "a SQLite database",
    b"\x80\x04\x95": "a pickle, which could run code",
    b"\x80\x05\x95": "a pickle, which could run code",
    b"PAR1\x15": "a Parquet file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet in the old xls format, or one with a password",
}


def read_bytes(path: Path) -> bytes:
    """Read a file that the user named. Raise an `InputError` if it is unreadable."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {str(error.strerror).lower()}. Name a readable file."
        ) from None


def to_utf8(raw: bytes, source: str, encoding: str | None = None) -> bytes:
    """Convert text to UTF-8 with line feeds.

    Use the byte-order mark if there is one. Otherwise try UTF-8, then fall back on `encoding` or,
    if that is None, on Windows-1252.
    """
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"{source} is {kind}, not text. Unpack it, or save it as CSV.")
    if detected := _detect_unicode(raw):
        raw = _recode(raw, detected, source)
    elif not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError as error:
            raw = (
                _recode(raw, encoding, source)
                if encoding
                else _recode_windows_1252(raw, error.start, source)
            )
    if b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise InputError(f"{source}, line {line}: this is not text. Save the table as CSV.")
    if b"\r" in raw:
        # Python's csv module doubles the carriage return on Windows unless it is told not to.
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Concatenated files keep their BOMs, and DOS tools end a file with Ctrl-Z.
    return raw.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")


def _detect_unicode(raw: bytes) -> str | None:
    """Detect a Unicode encoding from the BOM, or UTF-16 from the pattern of zero bytes."""
    for bom, name in _BOMS.items():
        if raw.startswith(bom):
            return name
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _recode(raw: bytes, encoding: str, source: str) -> bytes:
    try:
        return raw.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{source}, line {line}: the text is not valid {encoding}. Save the file as UTF-8."
        ) from None


def _recode_windows_1252(raw: bytes, first_invalid: int, source: str) -> bytes:
    """Convert from Windows-1252 or Latin-1, and warn with a sample of the result.

    A file does not declare its code page, so assume the most common one. Reject a file that is
    mostly valid UTF-8, because it is more likely to be damaged.
    """
    lenient = raw.decode(errors="replace")
    invalid = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) - invalid >= invalid:
        line = raw.count(b"\n", 0, first_invalid) + 1
        raise InputError(
            f"{source}, line {line}: this is not UTF-8, though other parts of the file are. "
            f"Correct the line, or give {argument('encoding')}."
        )
    try:
        name, text = "Windows-1252", raw.decode("cp1252")
    except UnicodeDecodeError:
        name, text = "Latin-1", raw.decode("latin-1")
    start = max(text.rfind("\n", 0, first_invalid) + 1, first_invalid - 30)
    log.warning(
        "%s is not UTF-8, and was read as %s: line %d has %r. If that is wrong, give "
        f"{argument('encoding')}.",
        source,
        name,
        text.count("\n", 0, first_invalid) + 1,
        text[start : first_invalid + 30].splitlines()[0],
    )
    return text.encode()
