"""The files in deploy/, as far as they can be checked without Slurm, Kubernetes or Docker."""

import os
import shlex
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path

import psutil
import pytest
import yaml
from typer.testing import CliRunner

from sweeps.cli import app
from tests.support.clusters import wait_until

ROOT = Path(__file__).parents[2]
SLURM = ROOT / "deploy" / "slurm.sh"
STUBS = {
    "scontrol": "[[ $1 == requeue ]] && exec touch requeued\nprintf '%s\\n' a b c",
    "srun": "while [[ $1 == --* ]]; do [[ $1 == --nodelist=* ]] && export ON=${1#*=}; shift; done\n"
    'exec "$@"',
    "ray": "[[ $1 == health-check ]] && exec test -s node-a\n"
    "[[ $BROKEN ]] && exit 1\n"
    'echo "$$ $RAY_AUTH_TOKEN $*" > "node-$ON"; exec sleep 300',
    "fairneg": "trap 'exit 130' TERM\n"
    "until [[ -s node-b && -s node-c ]]; do sleep 0.05; done\n"
    'printf "%s\\n" "$RAY_AUTH_TOKEN" "$@" > driver\n'
    "while [[ $STAY ]]; do sleep 0.05; done; exit 7",
}


def submit(folder, **variables):
    for name, text in STUBS.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (folder / name).chmod(0o755)
    job = {"SLURM_JOB_NODELIST": "[a-c]", "SLURM_JOB_ID": "12345", "SLURM_GPUS_ON_NODE": "2"}
    env = job | variables | {"PATH": f"{folder}:{os.environ['PATH']}"}
    return subprocess.Popen(["bash", SLURM, "my spec.yaml"], cwd=folder, env=env)


@pytest.mark.parametrize("stopped", [None, signal.SIGTERM, signal.SIGUSR1])
def test_slurm_script_starts_a_node_per_host_and_ends_them_with_the_sweep(tmp_path, stopped):
    job = submit(tmp_path, STAY="1" if stopped else "")
    wait_until((tmp_path / "driver").exists, "the sweep")
    if stopped:
        job.send_signal(stopped)
    code = job.wait(60)
    assert (tmp_path / "requeued").exists() == (stopped == signal.SIGUSR1)
    assert code == (130 if stopped else 7) or stopped == signal.SIGUSR1
    token, *arguments = (tmp_path / "driver").read_text().splitlines()
    assert arguments == ["sweep", "my spec.yaml", "--address", "a:22345"]
    assert len(token) == 64
    for host in "abc":
        pid, its_token, *options = (tmp_path / f"node-{host}").read_text().split()
        role = {"--head", "--port=22345"} if host == "a" else {"--address=a:22345"}
        assert role | {"--num-gpus=2"} <= set(options)
        assert its_token == token
        assert not psutil.pid_exists(int(pid))


def test_slurm_script_gives_up_when_the_head_fails(tmp_path):
    assert submit(tmp_path, BROKEN="1").wait(60) == 1
    assert not (tmp_path / "driver").exists()


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_slurm_script_passes_shellcheck():
    done = subprocess.run(["shellcheck", SLURM], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_rayjob_has_the_pinned_ray_and_an_entrypoint_that_plans():
    spec = yaml.safe_load((ROOT / "deploy" / "rayjob.yaml").read_text())["spec"]
    pins = (ROOT / "constraints.txt").read_text().splitlines()
    assert f"ray=={spec['rayClusterSpec']['rayVersion']}" in pins
    program, *arguments = shlex.split(spec["entrypoint"])
    planned = CliRunner().invoke(app, [*arguments, "--dry-run"])
    assert (program, planned.exit_code) == ("fairneg", 0), planned.exception


def test_dockerfile_copies_every_package_and_nothing_that_is_missing():
    lines = (ROOT / "deploy" / "Dockerfile").read_text().splitlines()
    copied = {name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]}
    tools = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
    assert {
        name.rstrip("*") for name in tools["setuptools"]["packages"]["find"]["include"]
    } <= copied
    allowed = (ROOT / "deploy" / "Dockerfile.dockerignore").read_text().split()
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)


def test_the_image_has_the_compiler_that_triton_needs():
    lines = (ROOT / "deploy" / "Dockerfile").read_text().splitlines()
    (line,) = (line for line in lines if "apt-get install" in line)
    assert {"gcc", "libc6-dev"} <= set(line.split())
