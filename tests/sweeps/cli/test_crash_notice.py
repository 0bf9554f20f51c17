import subprocess
import sys

import pytest

SCRIPT = """
import os, pathlib, sys
from sweeps.cli.crash_notice import crash_notice

log = pathlib.Path("ray.log")
log.write_text("Fatal Python error: from an earlier start\\n")
with crash_notice(log, "Stopped. To resume, run: this"):
    with log.open("a") as file:
        file.write(sys.argv[1])
    exec(sys.argv[2])
"""


@pytest.mark.parametrize(
    ("logged", "end", "words"),
    [
        ("E 1 2] rpc_client.h: Failed to connect to GCS within 60 seconds.", "os._exit(1)", "head"),
        ("Fatal Python error: Segmentation fault", "os.abort()", "Segmentation fault"),
        ("", "os.kill(os.getpid(), 9)", "killed"),
        ("", "pass", None),
        ("", "raise KeyboardInterrupt", None),
    ],
)
def test_only_a_death_leaves_a_cause_and_the_command(tmp_path, logged, end, words):
    command = [sys.executable, "-c", SCRIPT, logged, end]
    error = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert ("To resume, run: this" in error) == bool(words) and (words or "") in error
