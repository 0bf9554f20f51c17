"""Measure the driver's CPU time per run and its memory, over a sweep of many runs of 100 epochs.

The time is that of all the driver's threads. MLflow's own process is shown apart. To save time, a
worker trains a run's first epoch, and reports that row for the other epochs too.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.tables import print_machine, print_table
from fairneg.data import generate, save_data
from fairneg.system.storage import write_json

_PARTS, _WRITER = 5, "sweeps.tracking.mlflow_process"
# The first runs are left out, since they include imports and the filling of caches.
_WARM_UP_RUNS = 40
_METHOD = """
from fairneg import Trainer
from fairneg.methods.fairneg import FairNeg

first_step = Trainer.step


def step(trainer):
    if not trainer.history:
        return first_step(trainer)
    trainer.history.append(trainer.history[0] | {"epoch": len(trainer.history) + 1})
    trainer.done = len(trainer.history) == trainer.config.epochs
    return trainer.history[-1]


Trainer.step = step


class Repeating(FairNeg):
    pass
"""
_SPEC = {
    "trials": 1_000_000,
    "seeds": 2,
    "search": {"asynchronous": True},
    "tracking": {"curves": "main"},
    "base": {"epochs": 100, "patience": 0},
    "space": {"dim": {"low": 8, "high": 64}, "l2": {"low": 0.001, "high": 0.3, "log": True}},
    "methods": {"repeating": {"method": "repeating:Repeating", "beta": {"low": 0.1, "high": 0.9}}},
}


def _seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def watch(command: list[str], folder: Path, runs: int) -> pd.DataFrame:
    """Sample the runs `ended`, the CPU seconds and the memory, and stop the sweep after `runs`."""
    samples, writers, ended = [], [], 0
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as sweep:
        driver = psutil.Process(sweep.pid)
        while ended < runs:
            time.sleep(2)
            if sweep.poll() is not None:
                sys.exit(f"The sweep ended with exit code {sweep.returncode}.")
            with suppress(psutil.Error, FileNotFoundError):
                writers = writers or [c for c in driver.children() if _WRITER in c.cmdline()]
                used = {"driver": _seconds(driver), "mlflow": sum(map(_seconds, writers))}
                ended = len(list((folder / "sweep" / "runs").iterdir()))
                samples.append(used | {"memory": driver.memory_info().rss, "ended": ended})
        sweep.terminate()
    return pd.DataFrame(samples)


def _row(samples: pd.DataFrame, low: float, high: float) -> dict[str, str]:
    during = samples[samples["ended"].between(low, high)]
    change = during.iloc[-1] - during.iloc[0]
    return {
        "runs": f"{low:.0f} to {high:.0f}",
        "driver, ms a run": f"{1000 * change['driver'] / change['ended']:.0f}",
        "MLflow, ms a run": f"{1000 * change['mlflow'] / change['ended']:.0f}",
        "MB": f"{during['memory'].max() / 1e6:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--set", action="append", default=[], help="as for `fairneg sweep`")
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        (folder / "repeating.py").write_text(_METHOD)
        write_json(folder / "spec.yaml", _SPEC)
        save_data(generate(users=200, items=100, interactions=3000), folder / "data")
        command = [sys.executable, "-m", "sweeps", "sweep", "spec.yaml", "--data=data"]
        command += ["--out=sweep", *(f"--set={each}" for each in options.set)]
        samples = watch(command, folder, options.runs)
    edges = np.linspace(0, options.runs, _PARTS + 1).clip(min(_WARM_UP_RUNS, options.runs / 10))
    print_table([_row(samples, low, high) for low, high in pairwise(edges)])


if __name__ == "__main__":
    main()
