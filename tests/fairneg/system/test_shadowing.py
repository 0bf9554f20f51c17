"""A user's own file with the name of one of our packages."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("own", "arguments", "code"),
    [
        ("analysis.py", ["-m", "sweeps", "--version"], 1),
        ("analysis.py", ["-c", "import sweeps, fairneg"], 1),
        ("analysis.py", ["-c", "import fairneg"], 0),
        ("sweeps.py", ["-c", "import sweeps, fairneg"], 0),
        ("analysis/__init__.py", ["-c", "import fairneg"], 0),
        ("other.py", ["-c", "import sweeps, fairneg"], 0),
    ],
)
def test_it_is_named_with_the_fix(tmp_path, own, arguments, code):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == code
    is_named = f"{own.partition('/')[0]} hides fairneg's package" in done.stderr
    assert is_named == ("Rename it" in done.stderr) == (own != "other.py")
