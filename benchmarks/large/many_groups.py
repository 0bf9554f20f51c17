"""Time floors of exposure on one catalogue, with ever more groups. Each size gets a new process."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.scaling import peak_gigabytes
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, train
from fairneg.data import generate

USERS, ITEMS, INTERACTIONS, FLOOR = 20_000, 100_000, 1_000_000, 0.1
SETTINGS = {"method": "sparse_ease", "rerank_for": "exposure_floor", "ks": [20]}


def measure(groups: int) -> dict[str, object]:
    train("demo", SETTINGS, rerank=0.9)  # This loads the kernels.
    trainer = Trainer(generate(USERS, ITEMS, INTERACTIONS, groups).without_test(), SETTINGS)
    trainer.step()
    started = time.perf_counter()
    (point,) = trainer.rerank([FLOOR])
    return {
        "groups": f"{groups:,}",
        "re-ranking, s": f"{time.perf_counter() - started:.0f}",
        "peak GB": f"{peak_gigabytes():.2f}",
        "lowest exposure": f"{point.fitted_disparity:.2f}",
        "binds": bool(point.weights.changes_lists),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", type=int, nargs="*", default=[10_000, 100_000])
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    print_machine()
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        print_table(list(pool.map(measure, options.groups)))


if __name__ == "__main__":
    main()
