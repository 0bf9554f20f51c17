"""Time `fairneg train` and the default sweep on a large catalogue, as they are typed.

It then prints what fairness to the long tail costs. With a finished --out, it only prints that.
Memory is the peak sum of the proportional set sizes of the command and all that it starts.
"""

import argparse
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

from analysis import read_front, read_warnings
from analysis.tracking.records import CONFIRM, SEARCH, RecordStore
from benchmarks.tables import print_machine, print_table

NDCG, RECALL, DISPARITY = "ndcg_at_20", "recall_at_20", "recall_disp_at_20"
LIMITS = (float("inf"), 0.3, 0.05)


def run(*arguments: object) -> dict[str, str]:
    started, peak = time.monotonic(), 0
    process = psutil.Popen([sys.executable, "-m", "sweeps", *map(str, arguments)])
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_full_info().pss for each in family))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25 if time.monotonic() - started < 60 else 2)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    seconds = time.monotonic() - started
    return {"command": str(arguments[0]), "seconds": f"{seconds:.0f}", "GB": f"{peak / 1e9:.2f}"}


def print_progress(out: Path, started: float) -> None:
    runs = list(RecordStore(out).runs(history=False))
    rows = []
    for method in sorted({run.config.rpartition("-")[0] for run in runs}):
        own = [run for run in runs if run.config.startswith(f"{method}-")]
        ends = {
            f"{stage} ends, s": max(run.ended for run in own if run.stage == stage) - started
            for stage in (SEARCH, CONFIRM)
        }
        ends["worker seconds"] = sum(run.seconds for run in own)
        rows.append({"method": method} | {name: f"{value:.0f}" for name, value in ends.items()})
    print_table(rows)


def print_trade_offs(out: Path) -> None:
    """Print each variant's most accurate config within each limit, both judged on validation."""
    configs, rows = [each for each in read_front(out)["configs"] if each["test"]], {}
    for variant in dict.fromkeys(each["variant"] for each in configs):
        own = [each for each in configs if each["variant"] == variant]
        for limit in LIMITS:
            best = min(
                own, key=lambda c: (max(c["valid"][DISPARITY] - limit, 0), -c["valid"][NDCG])
            )
            test = {key: f"{best['test'][key]:.4f}" for key in (RECALL, NDCG, DISPARITY)}
            valid = {f"valid {key}": f"{best['valid'][key]:.4f}" for key in (NDCG, DISPARITY)}
            rows.setdefault(best["id"], {"config": best["id"], "limit": limit} | test | valid)
    print_table(list(rows.values()))
    print("Warnings:", [each["summary"] for each in read_warnings(out)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="gowalla")
    parser.add_argument("--out", type=Path)
    options = parser.parse_args()
    out = options.out or Path("runs", f"quick-{Path(options.data).stem}")
    if not out.exists():
        print_machine()
        settings = "--set=method=sparse_ease", "--set=refit_for_test=true"
        rows, started = [run("train", "--data", options.data, *settings)], time.time()
        print_table([*rows, run("sweep", "--data", options.data, "--out", out)])
        print_progress(out, started)
    print_trade_offs(out)


if __name__ == "__main__":
    main()
