"""Time `fairneg evaluate` on synthetic lists, in a process of its own, and take its peak memory."""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LAYOUTS = ("csv", "shuffled.csv", "parquet", "cells.parquet", "cells.csv", "trec")
_GROUPS, _PER_SPLIT = 4, {"train": 12, "valid": 3, "test": 3}


def write_files(folder: Path, n_users: int, length: int, n_items: int, layouts: list[str]) -> None:
    """Write prepared data and its lists. Every split has some listed items."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    from fairneg.data import Dataset, Interactions, save_data

    rng, width = np.random.default_rng(0), 2 * length + sum(_PER_SPLIT.values())
    # Rising steps from a skewed start give each user distinct items.
    steps = rng.integers(1, max(n_items // width, 2), (n_users, width), np.int32)
    firsts = (n_items * rng.random((n_users, 1)) ** 3).astype(np.int32)
    pool = (firsts + steps.cumsum(1, np.int32)) % n_items
    owned, splits = rng.permuted(pool, axis=1), {}
    for name, count in _PER_SPLIT.items():
        users = np.arange(n_users).repeat(count)
        splits[name] = Interactions.from_pairs(users, owned[:, :count].ravel(), n_users)
        owned = owned[:, count:]
    user_ids = [f"u{n:07d}" for n in range(n_users)]
    item_ids = [f"i{n:07d}" for n in range(n_items)]
    groups = (np.arange(n_items) * _GROUPS // n_items).astype(np.int32)
    names = tuple(f"g{group}" for group in range(_GROUPS))
    data = Dataset("synthetic", tuple(user_ids), tuple(item_ids), names, groups, **splits)
    save_data(data, folder / "data")

    scores = -np.sort(-rng.random((n_users, length), np.float32)).ravel()
    users = pa.array(user_ids).take(np.arange(n_users).repeat(length))
    items = pa.array(item_ids).take(rng.permuted(pool, axis=1)[:, :length].ravel())
    ranks = np.tile(np.arange(1, length + 1), n_users)
    rows = pa.table({"user": users, "item": items, "rank": ranks, "score": scores})
    for layout in layouts:
        table, options = rows, {"quoting_style": "none"}
        if layout.startswith("shuffled"):
            table = rows.drop_columns("rank").take(rng.permutation(len(rows)))
        if layout.startswith("cells"):
            starts = np.arange(n_users + 1) * length
            cells = [pa.ListArray.from_arrays(starts, each) for each in (items, scores)]
            if layout.endswith("csv"):
                cells, options = [list(map(str, each.to_pylist())) for each in cells], {}
            table = pa.table([user_ids, *cells], ["user", "items", "scores"])
        if layout == "trec":
            table = rows.add_column(1, "Q0", pa.repeat("Q0", len(rows)))
            table = table.append_column("run", pa.repeat("run", len(rows)))
            options |= {"delimiter": " ", "include_header": False}
        if layout.endswith("parquet"):
            pyarrow.parquet.write_table(table, folder / f"lists.{layout}")
        else:
            options = pyarrow.csv.WriteOptions(**options)
            pyarrow.csv.write_csv(table, folder / f"lists.{layout}", options)


def measure(file: Path, overrides: list[str]) -> str:
    """Return a row of the table for one run of the command."""
    command = [sys.executable, "-m", "sweeps", "evaluate", file, "--data", file.parent / "data"]
    command += ["--json", *(f"--set={each}" for each in overrides)]
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"Evaluating {file.name} failed.")
        output.seek(0)
        result = json.load(output)
    return (
        f"| {file.name} | {result['found']['rows']:,} | {seconds:.1f} | "
        f"{usage.ru_utime + usage.ru_stime:.1f} | {usage.ru_maxrss * 1024 / 1e9:.2f} | "
        f"{result['test']['ndcg_at_20']:.6f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--length", type=int, default=100, help="The items in each list.")
    parser.add_argument("--items", type=int, default=50_000)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=["csv", "parquet"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        # A child's peak memory starts at its parent's, so another process writes the files.
        sizes = options.rows // options.length, options.length, options.items
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_files, (Path(scratch), *sizes, options.layouts))
        print(
            "| file | rows | seconds | CPU seconds | peak GB | NDCG@20 |",
            "|---" * 6 + "|",
            sep="\n",
        )
        for layout in options.layouts:
            print(measure(Path(scratch, f"lists.{layout}"), options.set), flush=True)


if __name__ == "__main__":
    main()
