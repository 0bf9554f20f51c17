import json
import os

import pytest

from fairneg import InputError
from fairneg.system.storage import FolderFormat, is_vacant, staged_folder, write_atomic, write_json

FORMAT = FolderFormat("thing", 2, "thing.json", "fairneg make")


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


@pytest.mark.parametrize("name", ["a.txt", "x" * 250, "映" * 80])
def test_write_replaces_and_leaves_nothing_behind(tmp_path, name):
    write_atomic(tmp_path / name, b"old")
    write_atomic(tmp_path / name, "né\n")
    assert (tmp_path / name).read_bytes() == "né\n".encode()
    assert names(tmp_path) == [name]


def test_a_failed_write_keeps_the_old_content(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    write_json(tmp_path / "a", [1])
    with pytest.raises(ValueError, match="JSON"):
        write_json(tmp_path / "a", [float("nan")])
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_json(tmp_path / "a", [2])
    assert json.loads((tmp_path / "a").read_text()) == [1]
    assert names(tmp_path) == ["a"]


@pytest.mark.parametrize("exists", [False, True])
def test_a_staged_folder_appears_whole_or_not_at_all(tmp_path, exists):
    out = tmp_path / "deep" / "out"
    if exists:
        out.mkdir(parents=True)
    with pytest.raises(KeyboardInterrupt), staged_folder(out) as stage:
        (stage / "half").write_text("x")
        raise KeyboardInterrupt
    assert [path.name for path in out.parent.rglob("*")] == (["out"] if exists else [])
    with staged_folder(out) as stage:
        (stage / "weights").write_text("x")
        FORMAT.write(stage, {})
        assert is_vacant(out)
    assert (names(out), names(out.parent)) == (["thing.json", "weights"], ["out"])


@pytest.mark.parametrize(
    ("out", "message"),
    [(".", "never overwritten"), ("mine", "never overwritten"), ("mine/sub", "is a file")],
)
def test_other_content_is_never_overwritten(tmp_path, out, message):
    (tmp_path / "mine").write_text("precious")
    with pytest.raises(InputError, match=message), staged_folder(tmp_path / out):
        pytest.fail("the work began")
    assert (tmp_path / "mine").read_text() == "precious"


@pytest.mark.parametrize("exists", [False, True])
def test_content_that_arrives_during_the_work_is_not_overwritten(tmp_path, exists):
    out = tmp_path / "out"
    if exists:
        out.mkdir()
    with pytest.raises(InputError, match="never overwritten"), staged_folder(out) as stage:
        (stage / "weights").write_text("ours")
        out.mkdir(exist_ok=True)
        (out / "weights").write_text("theirs")
    assert (names(out), (out / "weights").read_text()) == (["weights"], "theirs")


def test_content_cannot_override_a_manifests_format_and_version(tmp_path):
    FORMAT.write(tmp_path, {"a": 1, "version": 99})
    assert FORMAT.read(tmp_path) == {"format": "thing", "version": 2, "a": 1}
    assert FolderFormat("thing", 3, "thing.json", "").read(tmp_path)["version"] == 2
    with pytest.raises(InputError, match="Upgrade fairneg"):
        FolderFormat("thing", 1, "thing.json", "").read(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        FORMAT.read(tmp_path / "absent")


@pytest.mark.parametrize("content", [b"", b"{", b"[]", b"3", b"\xff\x00", b'{"format": "other"}'])
def test_a_foreign_manifest_is_refused(tmp_path, content):
    (tmp_path / "thing.json").write_bytes(content)
    with pytest.raises(InputError, match="no readable thing.json.*fairneg make"):
        FORMAT.read(tmp_path)
