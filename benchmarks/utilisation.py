"""Measure the fraction of a sweep's time, after start-up, that workers spend in the trainer.

With --workers, that many share this machine's cores, and their epochs mostly sleep.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from analysis.tracking.records import RecordStore
from benchmarks.presets import PLAIN_BPR
from benchmarks.tables import print_machine, print_table
from fairneg.data import generate, save_data
from fairneg.system.storage import write_json

_SLEEPING = """
import time

from fairneg.methods.uns import Uniform


class Sleeping(Uniform):
    def train_epoch(self, epoch, seed):
        time.sleep(0.1)
        return super().train_epoch(epoch, seed)
"""


def _sleeping_sweep(folder: Path, workers: int, trials: int) -> list[str]:
    (folder / "sleeping.py").write_text(_SLEEPING)
    save_data(generate(users=200, items=100, interactions=3000), folder / "data")
    spec = {
        "trials": trials,
        "seeds": 2,
        "resources": {"cpus": len(os.sched_getaffinity(0)) / (workers + 0.4)},
        "tracking": {"curves": "main"},
        "base": {"epochs": 50, "patience": 0},
        "space": {"dim": {"low": 8, "high": 64}, "l2": {"low": 0.001, "high": 0.3, "log": True}},
        "methods": {"sleeping": {"method": "sleeping:Sleeping"}},
    }
    write_json(folder / "spec.yaml", spec)
    return ["spec.yaml", "--data=data"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2", help="without --workers")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--trials", type=int, default=240, help="with --workers")
    parser.add_argument("--set", action="append", default=[], help="as for `fairneg sweep`")
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        if options.workers:
            arguments = _sleeping_sweep(folder, options.workers, options.trials)
        else:
            arguments = [str(PLAIN_BPR), f"--data={options.data}", "--set=trials=6"]
            arguments += ["--set=confirm_seeds=1", "--set=base.epochs=100"]
        command = [sys.executable, "-m", "sweeps", "sweep", *arguments, "--out=sweep"]
        command += [f"--set={each}" for each in options.set]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        exited, runs = time.time(), list(RecordStore(folder / "sweep").runs())
    workers = {run.worker["pid"] for run in runs}
    # Start-up is over when each worker has ended its first run, which loads the kernels.
    start = max(min(run.ended for run in runs if run.worker["pid"] == pid) for pid in workers)
    end = max(run.ended for run in runs)
    inside = sum(
        min(sum(row["seconds"] for row in run.history), max(run.ended - start, 0)) for run in runs
    )
    row = {"runs": len(runs), "workers": len(workers), "s": f"{end - start:.0f}"}
    row["in epochs"] = f"{inside / ((end - start) * len(workers)):.1%}"
    print_table([row | {"s from the last run to the exit": f"{exited - end:.0f}"}])


if __name__ == "__main__":
    main()
