"""An epoch's time and memory on 1M and 10M generated interactions, on one thread and on two."""

import argparse
import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks import phases
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data
from fairneg.data import generate, save_data

SIZES = {"1M": (20_000, 1_000_000), "10M": (200_000, 10_000_000)}
ITEMS = 20_000
MODELS = {"mf": {"optimizer": "sparse_adam"}, "lightgcn": {"max_batches": 16}}


def peak_gigabytes() -> float:
    """Return this process's peak resident memory. Unlike `getrusage`, it excludes the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def _measure(folder: Path, settings: dict[str, object], epochs: int) -> dict[str, float]:
    trainer = Trainer(load_data(folder), settings | {"device": "cpu"})
    by_phase = phases.time_epochs(trainer, epochs + 1)[1:].median()
    return {"epoch s": by_phase.sum(), **by_phase, "peak GB": peak_gigabytes()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backbones", nargs="*", default=list(MODELS))
    parser.add_argument("--method", default="fairneg")
    parser.add_argument("--eval-users", type=int, help="validate on a sample of this many users")
    parser.add_argument("--epochs", type=int, default=3, help="epochs to time, after the first")
    options = parser.parse_args()
    print_machine()
    shared = {"method": options.method, "eval_users": options.eval_users}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (users, interactions) in SIZES.items():
            save_data(generate(users, ITEMS, interactions), Path(scratch, name))
        for backbone in options.backbones:
            found = {}
            for name, threads in product(SIZES, (1, 2)):
                settings = shared | MODELS[backbone] | {"backbone": backbone, "threads": threads}
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    job = fresh.submit(_measure, Path(scratch, name), settings, options.epochs)
                    found[f"{name}, {threads} thread(s)"] = pd.Series(job.result())
            small, small_on_two, large, large_on_two = found.values()
            found["growth"] = large / small
            found["speed-up at 1M"] = small / small_on_two
            found["speed-up at 10M"] = large / large_on_two
            print_table(
                [{backbone: n} | r.map("{:.2f}".format).to_dict() for n, r in found.items()]
            )


if __name__ == "__main__":
    main()
