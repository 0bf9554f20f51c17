"""A job's or a container's limits count, and not the whole machine's size."""

import os
import subprocess
import sys

import pytest
import torch

from fairneg.engines.devices import survey_gpus
from fairneg.errors import FairNegError, InputError
from fairneg.system import memory
from sweeps.cluster import local_machine
from sweeps.cluster.local_machine import local_cpus, ray_tmpdir
from sweeps.cluster.session import ray_session
from tests.support.sweeps import COMMAND, write_spec

V2 = "0::/job/step\n", {"job/memory.max": 2**30, "job/step/memory.max": "max", "cpu.max": "350 100"}
V1 = (
    "4:memory:/job\n3:cpu,cpuacct:/job\n",
    {"memory/job/memory.limit_in_bytes": 2**30}
    | {"cpu/job/cpu.cfs_quota_us": 350, "cpu/job/cpu.cfs_period_us": 100}
    | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100},
)


@pytest.mark.parametrize(("own", "files"), [V1, V2])
def test_the_limits_of_a_control_group_and_of_the_affinity(tmp_path, monkeypatch, own, files):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}".strip() + "\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    with pytest.raises(InputError, match="2.0 GiB of memory, and this process is limited to 1.0"):
        memory.require_memory(2**31, "It", "Less.")
    for allowed, expected in ((64, 3), (2, 2)):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, n=allowed: range(n), raising=False)
        assert local_cpus() == expected


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_a_dry_run_notices_a_run_beyond_the_processs_limit(tmp_path, tiny):
    base = {"ks": [5], "negatives": 256, "dim": 8}
    spec = write_spec(tmp_path / "spec.yaml", data=str(tiny), base=base)
    script = "from fairneg.system import memory; memory._limits = lambda: [10**6]; "
    script += "from sweeps.cli import main; main()"
    command = [sys.executable, "-c", script, "sweep", spec, "--dry-run"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0 and "would be refused" in done.stderr
    with (tmp_path / "big.csv").open("w") as file:
        file.truncate(6 * 2**30)
    limited = ["bash", "-c", 'ulimit -v 5000000; exec "$@"', "-", *COMMAND, "data", "describe"]
    done = subprocess.run([*limited, tmp_path / "big.csv"], capture_output=True, text=True)
    assert done.returncode == 2 and "limited to 4.8 GiB" in done.stderr


def test_a_long_temporary_folder_is_replaced_or_named(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path / ("long" * 20)))
    assert ray_tmpdir() in local_machine._SHORT_FOLDERS
    monkeypatch.setattr(local_machine, "_SHORT_FOLDERS", ())
    with pytest.raises(InputError, match="Set RAY_TMPDIR"):
        ray_tmpdir()


def test_a_ray_that_does_not_start_is_one_error(monkeypatch):
    def time_out(**options):
        raise Exception("The current node timed out\nduring startup.")

    monkeypatch.setattr("ray.init", time_out)
    with pytest.raises(FairNegError, match=r"timed out during.*again"), ray_session(None):
        pass


def test_the_gpus_are_surveyed_in_another_process(monkeypatch):
    expected = survey_gpus()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(local_machine, "survey_gpus", None)
    assert local_machine.start_gpu_survey()() == expected
