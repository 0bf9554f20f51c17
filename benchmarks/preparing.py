"""The time and peak memory of `fairneg data prepare` on CSV files of 1M and 10M rows."""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

from benchmarks.tables import print_machine, print_table

FLAGS = {
    "defaults": [],
    "threshold, 5-core, by time": ["--min-rating=2", "--k-core=5", "--split=time"],
}


def write_rows(file: Path, count: int) -> None:
    """Write shuffled interactions with ratings, timestamps and ids as long as Amazon's."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng, users, items = np.random.default_rng(0), count // 50, count // 200
    item = (items * rng.random(count) ** 2).astype(int)
    columns = {
        "user_id": pa.array([f"A{n:013X}" for n in range(users)]).take(
            rng.integers(users, size=count)
        ),
        "item_id": pa.array([f"B{n:09X}" for n in range(items)]).take(item),
        "category": pa.array(["Grocery", "Office", "Pets", "Tools"]).take(item % 4),
        "rating": rng.integers(1, 6, count),
        "timestamp": rng.integers(10**9, 2 * 10**9, count),
    }
    pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(quoting_style="none"))


def measure(file: Path, out: Path, flags: list[str]) -> tuple[float, float]:
    """Return the seconds and the peak memory in GB of the whole command."""
    command = [sys.executable, "-m", "sweeps", "data", "prepare", file, "--out", out, *flags]
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    return time.monotonic() - started, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    print_machine()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (10**6, 10**7):
            # Write in a separate process, since a child's peak memory starts from its parent's.
            writer = get_context("spawn").Process(
                target=write_rows, args=(file := Path(scratch, "rows.csv"), count)
            )
            writer.start()
            writer.join()
            for name, flags in FLAGS.items():
                seconds, size = measure(file, Path(scratch, f"{count} {name}"), flags)
                rows.append(
                    {
                        "rows": f"{count:,}",
                        "options": name,
                        "s": f"{seconds:.1f}",
                        "GB": f"{size:.2f}",
                    }
                )
    print_table(rows)


if __name__ == "__main__":
    main()
