"""Measure the fraction of a sweep's time, after start-up, that workers spend in the trainer.

With --workers, that many share this machine's cores, and their epochs mostly sleep. With
--study, they run a study of three data sets, whose epochs sleep for 0.1, 0.2 and 0.4 s.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from analysis.tracking.locate import sweep_folders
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
        time.sleep(self.data.n_users / 2000)
        return super().train_epoch(epoch, seed)
"""


def _sleeping_sweep(folder: Path, workers: int, trials: int, is_study: bool) -> list[str]:
    (folder / "sleeping.py").write_text(_SLEEPING)
    names = {f"users-{users}": users for users in ((200, 400, 800) if is_study else (200,))}
    for name, users in names.items():
        save_data(generate(users=users, items=100, interactions=15 * users), folder / name)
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
    return ["spec.yaml", *(f"--data={name}" for name in names)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2", help="without --workers")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--trials", type=int, default=240, help="with --workers, per data set")
    parser.add_argument("--study", action="store_true", help="with --workers")
    parser.add_argument("--set", action="append", default=[], help="as for `fairneg sweep`")
    parser.add_argument("--keep", type=Path, help="work in this folder, and keep it")
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        if options.workers:
            arguments = _sleeping_sweep(folder, options.workers, options.trials, options.study)
        else:
            arguments = [str(PLAIN_BPR), f"--data={options.data}", "--set=trials=6"]
            arguments += ["--set=confirm_seeds=1", "--set=base.epochs=100"]
        command = [sys.executable, "-m", "sweeps", "sweep", *arguments, "--out=sweep"]
        command += [f"--set={each}" for each in options.set]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        exited, folders = time.time(), sweep_folders(folder / "sweep")
        runs = [run for each in folders for run in RecordStore(each).runs()]
    workers = {run.worker["pid"] for run in runs}
    # Start-up is over when each worker has ended its first run, which loads the kernels.
    start = max(min(run.ended for run in runs if run.worker["pid"] == pid) for pid in workers)
    first, end = min(run.ended for run in runs), max(run.ended for run in runs)
    row = {"runs": len(runs), "workers": len(workers), "s": f"{end - start:.0f}"}
    for name, since in (("in epochs", start), ("since the first run ended", first)):
        inside = sum(
            min(sum(row["seconds"] for row in run.history), max(run.ended - since, 0))
            for run in runs
        )
        row[name] = f"{inside / ((end - since) * (options.workers or len(workers))):.1%}"
    print_table([row | {"s from the last run to the exit": f"{exited - end:.0f}"}])


if __name__ == "__main__":
    main()
