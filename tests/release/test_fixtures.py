"""The fixtures are small, and say nothing about the machine that made them."""

import re
import sqlite3
import tarfile
from contextlib import closing

import pytest

from tests.release.private_text import ABSOLUTE_PATH, HOST, text_of, texts_in
from tests.release.stored import ARCHIVES, V1, unpack

_HOST_FIELD = re.compile(r"""\bhost(?:name)?["']\s*[:,]\s*["']([^"']*)""")


def test_every_file_is_small_and_checked():
    files = [file for file in V1.iterdir() if file.is_file()]
    assert all(file.stat().st_size < 400_000 for file in files)
    for file in files:
        if file.name.removesuffix(".tar.xz") not in ARCHIVES:
            assert not ABSOLUTE_PATH.findall(text_of(file)), file


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_holds_no_absolute_path_host_or_user(name, tmp_path):
    with tarfile.open(V1 / f"{name}.tar.xz") as archive:
        for member in archive:
            assert member.name.split("/")[0] == name and (member.isfile() or member.isdir())
            assert (member.uname, member.gname, member.uid, member.gid) == ("", "", 0, 0)
    folder = unpack(name, tmp_path)
    for file, text in texts_in(folder).items():
        assert not ABSOLUTE_PATH.findall(text), file
        assert set(_HOST_FIELD.findall(text)) <= {HOST}, file
    for file in folder.rglob("mlflow.db"):
        with closing(sqlite3.connect(file)) as database:
            users = (
                "SELECT user_id FROM runs UNION SELECT value FROM tags WHERE key = 'mlflow.user'"
            )
            assert {user for (user,) in database.execute(users)} <= {"", "unknown"}


@pytest.mark.parametrize(
    "text", ["/tmp", "saved to /a/b", '{"out": "/a"}', "file:///a/b", "--x=/a", "~/a", r"C:\Users"]
)
def test_an_absolute_path_is_recognised(text):
    assert ABSOLUTE_PATH.search(text)
