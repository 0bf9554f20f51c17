"""Time re-ranking beside a validation: a curve on ml1m-2, and one on 10M generated interactions."""

import argparse
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.scaling import ITEMS, SIZES, peak_gigabytes
from benchmarks.tables import print_machine, print_table
from fairneg import Dataset, Trainer, load_data
from fairneg.data import generate
from fairneg.system.runtime import computing

BOUNDS = (0, 0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5)


def _seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _measure(data: Dataset, settings: dict[str, object], repeats: int) -> dict[str, object]:
    trainer = Trainer(data.without_test(), settings | {"device": "cpu"})
    while not trainer.done:
        trainer.step()
    assert trainer.best is not None
    with computing(1, 0, trainer.device):
        validation = _seconds(lambda: trainer.validate(trainer.best), repeats)
    Path("/proc/self/clear_refs").write_text("5")  # Reset the peak to what is resident now.
    before = int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
    curve = _seconds(lambda: trainer.rerank(BOUNDS), repeats)
    return {
        "data": data.name,
        "method": settings["method"],
        "validation, s": f"{validation:.3f}",
        f"{len(BOUNDS)} bounds, s": f"{curve:.2f}",
        "more memory, GB": f"{peak_gigabytes() - before:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="leave out the 10M interactions")
    options = parser.parse_args()
    print_machine()
    bpr = {"method": "uns", "optimizer": "sparse_adam"}
    movielens = load_data("ml1m-2")
    rows = [_measure(movielens, each, 7) for each in ({"method": "ease"}, bpr | {"epochs": 20})]
    if not options.small:
        users, interactions = SIZES["10M"]
        rows.append(_measure(generate(users, ITEMS, interactions), bpr | {"epochs": 2}, 1))
    print_table(rows)


if __name__ == "__main__":
    main()
