"""Measure the driver's CPU time per run and its memory, over a sweep of many tiny runs.

One thread syncs runs to MLflow, and tiny runs end faster than it can write them. So that thread's
time is divided by the runs synced, and all other time by the runs ended.
"""

import argparse
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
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

_PARTS = 5
# The first runs are left out, since they include imports and the filling of caches.
_WARM_UP_RUNS = 40


def _synced_runs(out: Path) -> int:
    uri = f"{(out / 'mlflow.db').absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True, timeout=30)) as database:
        query = "SELECT count(*) FROM runs WHERE status = 'FINISHED' AND name LIKE '% search %'"
        return database.execute(query).fetchone()[0]


def watch(command: list[str], out: Path) -> pd.DataFrame:
    """Run the sweep, and sample the runs `ended` and `synced`, the CPU seconds and the memory."""
    samples, threads = [], []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as sweep:
        driver = psutil.Process(sweep.pid)
        while sweep.poll() is None:
            with suppress(sqlite3.OperationalError, psutil.Error):
                runs = {"synced": _synced_runs(out), "ended": len(list(out.glob("runs/*.json")))}
                used = {"all": sum(driver.cpu_times()[:2]), "memory": driver.memory_info().rss}
                threads.append({t.id: t.user_time + t.system_time for t in driver.threads()[1:]})
                samples.append(runs | used)
            time.sleep(0.5)
    if sweep.returncode:
        sys.exit(f"The sweep in {out} ended with exit code {sweep.returncode}.")
    # MLflow's thread is by far the busiest after the main one.
    table, by_thread = pd.DataFrame(samples), pd.DataFrame(threads).ffill().fillna(0)
    table["mlflow"] = by_thread[by_thread.max().idxmax()]
    return table.assign(rest=table["all"] - table["mlflow"])


def _cost(samples: pd.DataFrame, progress: str, thread: str, low: float, high: float) -> str:
    part = samples[samples[progress].between(low, high - 1)]
    change = part.iloc[-1] - part.iloc[0]
    return f"{1000 * change[thread] / change[progress]:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="if none is pruned")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--prune", action="store_true")
    parser.add_argument("--out", type=Path, help="keep the sweep here")
    options = parser.parse_args()
    collect_less_often()  # As the command line does.
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        out, data = options.out or Path(scratch, "sweep"), Path(scratch, "data")
        save_data(generate(users=200, items=100, interactions=3000), data)
        settings = [f"trials={options.runs // 2}", "seeds=2", "confirm_seeds=0", "methods=fairneg"]
        settings += [f"base.epochs={options.epochs}", "base.patience=0"]
        settings += [f"search.sampler={options.sampler}", f"search.prune={options.prune}"]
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
                    "search and Ray, ms a run": _cost(samples, "ended", "rest", low, high),
                    "MLflow, ms a run": _cost(samples, "synced", "mlflow", low, high),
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
