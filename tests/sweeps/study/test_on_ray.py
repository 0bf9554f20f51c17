"""Real studies: one that is killed twice, and one with a data set on which every run fails."""

import contextlib
import json
import subprocess

import psutil
import pytest

from analysis import write_report
from analysis.tracking.records import RecordStore
from sweeps import read_status
from tests.support.clusters import wait_until
from tests.support.studies import SIZES, study_spec
from tests.support.sweeps import COMMAND, TINY_SPEC, fairneg

pytestmark = [pytest.mark.ray, pytest.mark.slow]

PICKY = """
from fairneg import BprMethod

class Picky(BprMethod):
    def train_epoch(self, epoch, seed):
        assert self.data.n_users != 150, "too many users"
        return super().train_epoch(epoch, seed)
"""


def results(folder):
    store = RecordStore(folder)
    runs = {
        run.key: (
            run.state,
            run.valid,
            run.test,
            run.reranked,
            [row["loss"] for row in run.history],
        )
        for run in store.runs()
        if not run.config.startswith("pop")
    }
    return store.configs(), runs, sorted(run.key for run in store.runs())


def kill_after(command, out, runs):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as driver:
        wait_until(lambda: len(list(out.glob("*/runs/*.json"))) >= runs, f"{runs} runs")
        top = psutil.Process(driver.pid)
        for process in [top, *top.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
    assert read_status(out)["state"] == "interrupted"


def test_a_study_that_is_killed_twice_equals_separate_sweeps(tmp_path):
    base = TINY_SPEC["base"] | {"epochs": 10, "lr": 0.05}
    changes = {"trials": 9, "base": base, "rerank_bounds": [0.1], "resources": {"concurrency": 2}}
    spec, out = study_spec(tmp_path, **changes), tmp_path / "out"
    for runs in (15, 70):
        kill_after([*COMMAND, "sweep", spec, "--out", out], out, runs)
    done = fairneg("sweep", spec, "--out", out, "--json")
    assert json.loads(done.stdout)["state"] == "finished", done.stderr
    assert json.loads(done.stdout)["configs"]["pruned"]
    for name in SIZES:
        alone = fairneg(
            "sweep", spec, "--data", tmp_path / name, "--out", tmp_path / f"{name} alone"
        )
        assert alone.returncode == 0, alone.stderr
        assert results(out / name) == results(tmp_path / f"{name} alone")
    write_report([tmp_path / f"{name} alone" for name in SIZES], tmp_path / "joint", brief=True)
    ours, theirs = (
        [line.partition(",")[2] for line in (f / "report/data_sets.csv").read_text().splitlines()]
        for f in (out, tmp_path / "joint")
    )
    assert len(ours) == 37 and ours == theirs


def test_a_data_set_that_fails_does_not_stop_the_others(tmp_path):
    (tmp_path / "picky.py").write_text(PICKY)
    spec, out = study_spec(tmp_path, methods={"picky:Picky": {}}), tmp_path / "out"
    done = fairneg("sweep", spec, "--out", out)
    assert done.returncode == 1 and "large.v2: The first 4 runs all failed alike" in done.stderr
    states = {name: each["state"] for name, each in read_status(out)["data_sets"].items()}
    assert states == {"small": "finished", "the medium": "finished", "large.v2": "failed"}
    page = (out / "report.html").read_text()
    assert "no test results on large.v2" in page and "for 0 tests" not in page
    (tmp_path / "picky.py").write_text(PICKY.replace("150", "0"))
    assert fairneg("sweep", spec, "--out", out).returncode == 0
    assert read_status(out)["configs"]["failed"] == 0
