"""Time a fit, an epoch, validation and re-ranking on Gowalla and on generated catalogues."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.scaling import peak_gigabytes
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data
from fairneg.data import generate, save_data
from fairneg.system.runtime import computing

SIZES = {"1M": (20_000, 20_000, 1_000_000), "10M": (200_000, 200_000, 10_000_000)}
MF = {"method": "fairneg", "optimizer": "sparse_adam", "dim": 64, "batch_size": 2048}
MODELS = {"sparse_ease": {"method": "sparse_ease"}, "BPR": MF, "softmax": MF | {"loss": "softmax"}}
BOUNDS, USERS = [0, 0.02, 0.04, 0.08, 0.15, 0.3, 0.5], 5000


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _measure(source: Path | str, threads: int) -> dict[str, float]:
    found, shared = {}, {"threads": threads, "eval_users": USERS, "device": "cpu", "epochs": 1}
    for data in (load_data("demo"), load_data(source)):  # The first loads the kernels.
        for name, settings in MODELS.items():
            trainer = Trainer(data.without_test(), settings | shared)
            with computing(threads, 0, trainer.device):
                found[f"{name}, s"] = _seconds(partial(trainer.method.train_epoch, 1, 0))
                scorer = trainer.method.current_scorer()
                if name != "softmax":
                    found[f"{name} validation"] = _seconds(partial(trainer.validate, scorer))
            if trainer.method.is_closed_form:
                trainer.step()
                found["re-ranking"] = _seconds(partial(trainer.rerank, BOUNDS))
    return found | {"peak GB": peak_gigabytes() * 2**30 / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=["gowalla", *SIZES])
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    options, rows = parser.parse_args(), []
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.data:
            source = Path(scratch, name) if name in SIZES else name
            if name in SIZES:
                save_data(generate(*SIZES[name]), source)
            for threads in options.threads:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    found = fresh.submit(_measure, source, threads).result()
                cells = {key: f"{value:.2f}" for key, value in found.items()}
                rows.append({"data": name, "threads": threads} | cells)
    print_table(rows)


if __name__ == "__main__":
    main()
