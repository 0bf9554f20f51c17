"""A sweep with an embedded Ray is stopped in several ways, and resumes to the same results."""

import os
import resource
import shlex
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from analysis.tracking.records import RecordStore
from sweeps import read_status
from tests.support.clusters import Node, wait_until
from tests.support.faults import audit, is_alive, victim
from tests.support.sweeps import fairneg

pytestmark = [pytest.mark.ray, pytest.mark.cluster]


def fail_every_run(sweep):
    (sweep.controls / "break").touch()
    sweep.start()
    assert sweep.wait() == 1, sweep.output
    assert "The first 4 runs all failed alike: RuntimeError: the cable is loose" in sweep.output
    assert "Traceback" not in sweep.output and "Traceback" in (sweep.out / "ray.log").read_text()
    assert read_status(sweep.out)["state"] == "failed"
    (sweep.controls / "break").unlink()


def refuse_a_second_driver_then_ctrl_c(sweep):
    sweep.hold(3)
    sweep.start()
    sweep.held_at(3)
    second = fairneg(*sweep.arguments, cwd=sweep.folder)
    assert second.returncode == 2 and "Another sweep is running in out" in second.stderr
    processes = sweep.starts[-1].processes()
    for _ in range(2):  # A terminal signals the whole group, and a user may press twice.
        os.killpg(sweep.driver.pid, signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            sweep.wait(0.05)
    assert sweep.wait() == 130, sweep.output
    assert shlex.join(["fairneg", *map(str, sweep.arguments)]) in sweep.output
    assert "Traceback" not in sweep.output
    assert len(processes) > 3 and not list(filter(is_alive, processes))
    assert read_status(sweep.out)["state"] == "interrupted"


def kill_the_driver(sweep):
    """Return the driver's processes and a deadline for their exit. A Ray agent idles a minute."""
    sweep.hold(5)
    sweep.start()
    processes = sweep.kill_driver_at(5)
    sweep.hold(None)
    return processes, time.monotonic() + 180


def test_failures_ctrl_c_kill_a_move_and_an_extension(tmp_path, tiny):
    with victim(tmp_path / "here", tiny, trials=3) as sweep:
        fail_every_run(sweep)
        refuse_a_second_driver_then_ctrl_c(sweep)
        orphans, deadline = kill_the_driver(sweep)
    moved = sweep.out.rename(tmp_path / "moved 100%")
    shutil.rmtree(sweep.folder)
    sweep.controls.mkdir(parents=True)
    ended = fairneg("sweep", "moved 100%/spec.yaml", cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    runs = audit(moved, 3)
    assert RecordStore(moved).run("steered-000.search.0").worker["resumed_at_epoch"] == 4

    ended = fairneg("sweep", "spec.yaml", "--set", "trials=5", cwd=moved)
    assert ended.returncode == 0, ended.stderr
    extended = audit(moved, 5, earlier_trials=3)
    assert all(run in extended for run in runs)
    remaining = deadline - time.monotonic()
    wait_until(lambda: not any(map(is_alive, orphans)), "Ray to exit after its driver", remaining)


@contextmanager
def small_disk(sweep):
    """Yield a command prefix that sees a small tmpfs at `out`, and its path from outside."""
    if subprocess.run("unshare -m true", shell=True, capture_output=True).returncode:
        yield [], None
        return
    sweep.out.mkdir()
    script = "mount -t tmpfs -o size=16m small out && echo mounted && exec sleep 900"
    mount_holder = Node(
        ["unshare", "-m", "sh", "-c", script], os.environ, sweep.folder / "mount.log"
    )
    try:
        wait_until(mount_holder.log.read_text, "the mount")
        assert mount_holder.log.read_text().startswith("mounted")
        pid = mount_holder.process.pid
        yield ["nsenter", f"--target={pid}", "--mount", "--wd"], Path(f"/proc/{pid}/cwd/out")
    finally:
        mount_holder.kill()


def fill(disk):
    """Use up the free space, and return whether no temporary file could give some back."""
    temporary = [*disk.rglob("*-journal"), *disk.rglob("*.partial")]
    with (
        pytest.raises(OSError, match="No space"),
        (disk / "filler").open("ab", buffering=0) as filler,
    ):
        size = filler.tell()
        while True:
            filler.write(bytes(2**20))
    return not temporary and (disk / "filler").stat().st_size == size


def test_a_full_disk_is_named_and_the_folder_resumes(tmp_path, tiny):
    with victim(tmp_path, tiny) as sweep, small_disk(sweep) as (prefix, disk):
        sweep.hold(3)
        sweep.start(prefix=prefix)
        sweep.held_at(3)
        sweep.held_at(2)  # In the second run.
        processes = sweep.starts[-1].processes()
        if disk is None:
            psutil.Process(sweep.driver.pid).rlimit(resource.RLIMIT_FSIZE, (1500, 1500))
        else:
            wait_until(lambda: fill(disk), "a disk that stays full")
        sweep.hold(None)
        assert sweep.wait() == 1, sweep.output
        assert "The disk is full" in sweep.output and "Traceback" not in sweep.output
        assert not list(filter(is_alive, processes))

        if disk is not None:
            (disk / "filler").unlink()
        sweep.start(prefix=prefix)
        assert sweep.wait() == 0, sweep.output
        copy = shutil.copytree(disk or sweep.out, tmp_path / "copy")
    assert len(audit(copy, 2)) >= 5
