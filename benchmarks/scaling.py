"""An epoch's time and peak memory on 1M and on 10M generated interactions, with 20,000 items."""

import argparse
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import phases
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data
from fairneg.data import generate, save_data

SIZES = {"1M": (20_000, 1_000_000), "10M": (200_000, 10_000_000)}
ITEMS = 20_000


def peak_gigabytes() -> float:
    """Return this process's peak resident memory. Unlike `getrusage`, it excludes the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def _measure(folder: Path, settings: dict[str, object]) -> dict[str, float]:
    trainer = Trainer(load_data(folder), settings | {"optimizer": "sparse_adam", "device": "cpu"})
    by_phase = phases.time_epochs(trainer, 6)[1:].median()
    return {"epoch s": by_phase.sum(), **by_phase, "peak GB": peak_gigabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="fairneg")
    parser.add_argument("--eval-users", type=int, help="validate on a sample of this many users")
    settings = vars(parser.parse_args())
    print_machine()
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (users, interactions) in SIZES.items():
            save_data(generate(users, ITEMS, interactions), Path(scratch, name))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                found[name] = fresh.submit(_measure, Path(scratch, name), settings).result()
    found["growth"] = {key: found["10M"][key] / value for key, value in found["1M"].items()}
    print_table([{"": n} | {k: f"{v:.2f}" for k, v in row.items()} for n, row in found.items()])


if __name__ == "__main__":
    main()
