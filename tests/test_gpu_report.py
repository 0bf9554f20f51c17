"""The page that `make test-gpu` writes, with stand-ins for its steps."""

import platform
import sys
from pathlib import Path

import pytest

from benchmarks.gpu import first_run


def python(code):
    return [sys.executable, "-c", code]


def test_a_hang_is_ended_and_keeps_its_output():
    code = "import time; print('began', flush=True); time.sleep(600)"
    assert first_run.run_step(python(code), seconds=3) == ("no end after 3 s", "began")


@pytest.mark.parametrize("has_gpu", [True, False])
def test_a_crash_stops_no_later_step_but_a_missing_gpu_does(monkeypatch, tmp_path, has_gpu):
    steps = {
        "GPU": python(f"raise SystemExit(None if {has_gpu} else 'no device')"),
        "Crash": python("import os; os._exit(139)"),
        "Last": python(f"print({str(Path.cwd() / 'file')!r}, 'on a-private-host')"),
    }
    monkeypatch.setattr(first_run, "_steps", lambda _: steps)
    monkeypatch.setattr(platform, "node", lambda: "a-private-host")
    monkeypatch.setattr(sys, "argv", ["", "--out", str(tmp_path / "page.md")])
    with pytest.raises(SystemExit) as exited:
        first_run.main()
    page = (tmp_path / "page.md").read_text()
    assert exited.value.code and ("no device" in page) != has_gpu
    for words in ("## Crash: exit code 139", "## Last: passed", "./file on HOST"):
        assert (words in page) == has_gpu
