"""Find text in any file of a fixture, to check that none describes the machine that made it."""

import pickletools
import re
import sqlite3
import zipfile
from contextlib import closing

import pyarrow.parquet

HOST = "elsewhere"
# A slash that starts a path, a file URI with an empty host, a home folder, or a drive letter.
ABSOLUTE_PATH = re.compile(
    r"""(?:(?<![^\s"'`=(\[,])|(?<=:)(?!//)|(?<=://)|(?<!\w)~)/[\w.-]+(?:/[\w.-]*)*"""
    r"""|\b[A-Z]:\\[\w\\]+"""
)


def _in_database(file):
    with closing(sqlite3.connect(file)) as database:
        # A free page could still hold a deleted row.
        assert database.execute("PRAGMA freelist_count").fetchone() == (0,), file
        return "\n".join(database.iterdump())


def _in_checkpoint(file):
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        pickled = archive.read(next(name for name in names if name.endswith(".pkl")))
    values = (value for _, value, _ in pickletools.genops(pickled))
    return "\n".join([*names, *(value for value in values if isinstance(value, str))])


def _in_parquet(file):
    table = pyarrow.parquet.read_table(file)
    return f"{table.schema.metadata} {table.to_pydict()}"


def _in_safetensors(file):
    content = file.read_bytes()
    return content[8 : 8 + int.from_bytes(content[:8], "little")].decode()


_READERS = {
    ".db": _in_database,
    ".pt": _in_checkpoint,
    ".parquet": _in_parquet,
    ".safetensors": _in_safetensors,
}


def text_of(file):
    """All text in a file. A binary file of an unknown kind is an error."""
    reader = _READERS.get(file.suffix)
    return reader(file) if reader else file.read_text("utf-8")


def texts_in(folder):
    """The text of each file below `folder`."""
    return {file: text_of(file) for file in sorted(folder.rglob("*")) if file.is_file()}
