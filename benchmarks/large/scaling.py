"""Time a fit, an epoch, validation and re-ranking on Gowalla and on generated catalogues."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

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


def _measure(source: Path | str, threads: int, models: list[str]) -> dict[str, float]:
    found, shared = {}, {"threads": threads, "eval_users": USERS, "device": "cpu", "epochs": 1}
    for data in (load_data("demo"), load_data(source)):  # The first loads the kernels.
        for name in models:
            trainer = Trainer(data.without_test(), MODELS[name] | shared)
            with computing(threads, 0, trainer.device):
                if engine := getattr(trainer.method, "engine", None):
                    sample = partial(engine.sample, trainer.method.negatives(), 0)
                    found[f"{name} sampling"] = _seconds(sample)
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
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--rounds", type=int, default=3, help="each cell is their median")
    options, rows = parser.parse_args(), []
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for name in SIZES.keys() & options.data:
            save_data(generate(*SIZES[name]), Path(scratch, name))
        for _, name, threads in product(range(options.rounds), options.data, options.threads):
            source = Path(scratch, name) if name in SIZES else name
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                found = fresh.submit(_measure, source, threads, options.models).result()
            rows.append({"data": name, "threads": threads} | found)
    medians = pd.DataFrame(rows).groupby(["data", "threads"], sort=False).median()
    print_table(medians.round(2).reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
