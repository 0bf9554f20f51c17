"""Kernels compile once per machine, wherever the package and the cache are."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fairneg

SCRIPT = """
import numpy as np
from numba.core.event import install_recorder
{source}
with install_recorder("numba:compile") as compilations:
    assert {call}
print("compiled" if compilations.buffer else "loaded")
"""
REAL = {
    "source": "from fairneg.engines.fused.bpr import in_bounds",
    "call": "in_bounds(np.array([[0, 1, 2]]), 1, 3)",
}
# A kernel that runs without the slow import of torch.
TOY = {"source": "from fairneg.engines.fused.toy import twice", "call": "twice(21) == 42"}


class Machine:
    """A copy of the package in which even root cannot cache, and a private temporary folder."""

    def __init__(self, root):
        self.root, self.temporary, self.package = root, root / "tmp", root / "site" / "fairneg"
        skip = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(fairneg.__file__).parent, self.package, ignore=skip)
        (self.package / "engines" / "fused" / "__pycache__").touch()
        (self.package / "engines" / "fused" / "toy.py").write_text(
            "from fairneg.engines.fused.jit import kernel\n"
            "@kernel\ndef twice(x):\n    return 2 * x\n"
        )
        self.temporary.mkdir()
        (root / "file").touch()
        self.unwritable = root / "file" / "cache"

    def start(self, kernel, cache):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
        folders = {"FAIRNEG_CACHE": cache, "TMPDIR": self.temporary}
        folders |= {"HOME": self.unwritable, "XDG_CACHE_HOME": self.unwritable}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", SCRIPT.format(**kernel)],
            cwd=self.package.parent,
            env=environment | {name: str(path) for name, path in folders.items()},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, kernel, cache, processes=1):
        started = [self.start(kernel, cache) for _ in range(processes)]
        return sorted(process.communicate()[0].strip() for process in started)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_of_two_workers_on_a_read_only_installation_only_one_compiles(machine):
    cache, installed = machine.root / "cache", set(machine.package.rglob("*"))
    assert machine.run(REAL, cache, processes=2) == ["compiled", "loaded"]
    assert len(list(cache.rglob("*in_bounds*.nbc"))) == 1
    assert set(machine.package.rglob("*")) == installed


@pytest.mark.slow
def test_an_unwritable_cache_moves_to_a_private_temporary_folder(machine):
    assert machine.run(TOY, machine.unwritable) == ["compiled"]
    assert machine.run(TOY, machine.unwritable) == ["loaded"]
    (folder,) = machine.temporary.iterdir()
    assert folder.stat().st_mode & 0o077 == 0

    # With no folder left, a kernel is compiled in memory.
    shutil.rmtree(folder)
    folder.touch()
    assert machine.run(TOY, machine.unwritable) == ["compiled"]


@pytest.mark.slow
def test_a_change_in_any_kernel_file_compiles_afresh(machine):
    cache = machine.root / "cache"
    assert machine.run(TOY, cache) == ["compiled"]
    with (machine.package / "engines" / "fused" / "arithmetic.py").open("a") as file:
        file.write("# Another release.\n")
    assert machine.run(TOY, cache) == ["compiled"]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(machine, suffix):
    cache = machine.root / "cache"
    assert machine.run(TOY, cache) == ["compiled"]
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:40])
    assert machine.run(TOY, cache) == ["compiled"]


@pytest.mark.slow
def test_a_system_without_user_ids_has_a_cache(machine):
    source = "import filelock, os, pooch\ndel os.getuid\n" + TOY["source"]
    runs = [machine.run(TOY | {"source": source}, machine.unwritable) for _ in range(2)]
    assert runs == [["compiled"], ["loaded"]]
