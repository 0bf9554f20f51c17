"""Measure the fraction of a sweep's time, after start-up, that workers spend in the trainer."""

import argparse
import tempfile
from pathlib import Path

from analysis.tracking.records import RecordStore
from benchmarks.presets import PLAIN_BPR
from benchmarks.tables import print_machine, print_table
from sweeps import run_sweep


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2")
    data = parser.parse_args().data
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "sweep")
        overrides = ["trials=6", "confirm_seeds=1", "base.epochs=100"]
        run_sweep(str(PLAIN_BPR), data=data, out=out, overrides=overrides, quiet=True)
        runs = list(RecordStore(out).runs())
    workers = {run.worker["pid"] for run in runs}
    # Start-up is over when each worker has ended its first run, which loads the kernels.
    start = max(min(run.ended for run in runs if run.worker["pid"] == pid) for pid in workers)
    span = max(run.ended for run in runs) - start
    inside = sum(
        min(sum(row["seconds"] for row in run.history), max(run.ended - start, 0)) for run in runs
    )
    share = f"{inside / (span * len(workers)):.1%}"
    print_table(
        [{"runs": len(runs), "workers": len(workers), "s": f"{span:.0f}", "in epochs": share}]
    )


if __name__ == "__main__":
    main()
