"""Time what exposure and the user groups' metrics add to an epoch of ml1m-2, in both engines."""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data
from fairneg.runtime import computing

_SETTINGS = {"method": "uns", "optimizer": "sparse_adam", "patience": 0, "device": "cpu"}
_REPEATS = 30


def _measure(users: Path, column: str, engine: str) -> dict[str, str]:
    """Time validation with and without user groups, in turns, so that any drift cancels."""
    settings = _SETTINGS | {"engine": engine}
    plain = Trainer(load_data("ml1m-2"), settings)
    grouped = Trainer(load_data("ml1m-2", users=users, user_group_col=column), settings)
    epochs, extras, formulas = [], [], []
    for _ in range(_REPEATS):
        epochs.append(plain.step()["seconds"])
        with computing(1, 0, plain.device):
            ends = [time.perf_counter()]
            for trainer in (plain, grouped):
                trainer.validate(plain.best)
                ends.append(time.perf_counter())
            extras.append(ends[2] - 2 * ends[1] + ends[0])
            valid = plain.validate
            tally = valid.tally(valid.users, partial(valid.ranker.count, plain.best, valid.ks))
            started = time.perf_counter()
            valid.metrics(tally)
            formulas.append(time.perf_counter() - started)
    epoch, extra, formula = map(statistics.median, (epochs, extras, formulas))
    return {
        "engine": engine,
        "user groups": column,
        "epoch, ms": f"{1000 * epoch:.0f}",
        "all formulas of the item groups": f"{formula / epoch:.1%}",
        "the user groups' metrics": f"{extra / epoch:.1%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("users", type=Path, help="MovieLens 1M's users, with gender and age")
    users = parser.parse_args().users
    print_machine()
    print_table([_measure(users, c, e) for e in ("fused", "torch") for c in ("gender", "age")])


if __name__ == "__main__":
    main()
