"""Measure the driver's CPU time per run and its memory, over a sweep of many tiny runs.

The time is that of all the driver's threads. MLflow's own process is shown apart.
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

from analysis import load_runs, read_front
from benchmarks.presets import PLAIN_BPR
from benchmarks.tables import print_machine, print_table
from fairneg.data import generate, save_data
from fairneg.garbage_collection import collect_less_often

_PARTS, _WRITER = 5, "sweeps.tracking.mlflow_process"
# The first runs are left out, since they include imports and the filling of caches.
_WARM_UP_RUNS = 40


def _seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def watch(command: list[str], out: Path) -> pd.DataFrame:
    """Run the sweep, and sample the runs `ended`, the CPU seconds and the memory."""
    samples, writers = [], []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as sweep:
        driver = psutil.Process(sweep.pid)
        while sweep.poll() is None:
            with suppress(psutil.Error, FileNotFoundError):
                writers = writers or [c for c in driver.children() if _WRITER in c.cmdline()]
                used = {"driver": _seconds(driver), "mlflow": sum(map(_seconds, writers))}
                used["memory"] = driver.memory_info().rss
                samples.append(used | {"ended": len(list((out / "runs").iterdir()))})
            time.sleep(1)
    if sweep.returncode:
        sys.exit(f"The sweep in {out} ended with exit code {sweep.returncode}.")
    return pd.DataFrame(samples)


def _cost(samples: pd.DataFrame, process: str) -> str:
    change = samples.iloc[-1] - samples.iloc[0]
    return f"{1000 * change[process] / change['ended']:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--set", action="append", default=[], help="as for `fairneg sweep`")
    parser.add_argument("--out", type=Path, help="keep the sweep here")
    options = parser.parse_args()
    collect_less_often()  # As the command line does.
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        out, data = options.out or Path(scratch, "sweep"), Path(scratch, "data")
        save_data(generate(users=60, items=60, interactions=900), data)
        settings = [f"trials={options.trials}", "seeds=2", "confirm_seeds=0", "methods=fairneg"]
        settings += ["base.epochs=100", "base.patience=0", "tracking.curves=main"]
        settings += ["search.asynchronous=true", *options.set]
        command = [sys.executable, "-m", "sweeps", "sweep", str(PLAIN_BPR), f"--data={data}"]
        samples = watch([*command, f"--out={out}", *(f"--set={s}" for s in settings)], out)
        ended = samples["ended"].max()
        edges = np.linspace(0, ended, _PARTS + 1).clip(min(_WARM_UP_RUNS, ended / 10))
        rows = []
        for low, high in pairwise(edges):
            during = samples[samples["ended"].between(low, high - 1)]
            rows.append(
                {
                    "runs": f"{low:.0f} to {high:.0f}",
                    "driver, ms a run": _cost(during, "driver"),
                    "MLflow, ms a run": _cost(during, "mlflow"),
                    "MB": f"{during['memory'].max() / 1e6:.0f}",
                }
            )
        print_table(rows)
        started = time.monotonic()
        configs = read_front(out)["configs"]
        seconds = time.monotonic() - started
        runs = (load_runs(out)["state"] == "done").sum()
        print(f"`front` read {len(configs)} configs ({runs} runs) in {seconds:.1f} s.")


if __name__ == "__main__":
    main()
