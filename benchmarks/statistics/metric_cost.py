"""Time what exposure and the user groups' metrics add to an epoch of ml1m-2, in both engines.

The same lists are counted and scored with and without user groups. All that is done with the lists
is an upper bound on the cost of exposure, which the same loop counts.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data
from fairneg.engines.fused.counting import count_lists
from fairneg.evaluation import Evaluator
from fairneg.metrics import TopLists

_SETTINGS = {"method": "uns", "optimizer": "sparse_adam", "patience": 0, "device": "cpu"}
_REPEATS = {"fused": 150, "torch": 20}


def _seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _seconds_of_formulas(trainer: Trainer) -> tuple[float, float]:
    """Return the seconds of counting a model's lists, and of computing all metrics from that."""
    valid = trainer.validate
    lists = TopLists.empty(valid.n_users, max(valid.ks))
    counts = valid.ranker.count(trainer.best, valid.ks, lists)
    counting = _seconds(count_lists, lists, valid.held_out, trainer.data.n_items, valid.ks)
    return counting, _seconds(valid.metrics, valid.tally(valid.users, lambda _: counts))


def _measure(users: Path, column: str, engine: str) -> dict[str, str]:
    """Time one run's epochs with and without user groups, in turns, so that any drift cancels."""
    plain = Trainer(load_data("ml1m-2"), _SETTINGS | {"engine": engine})
    with_groups = load_data("ml1m-2", users=users, user_group_col=column)
    evaluators = Evaluator(plain.config, with_groups, "valid", plain.device), plain.validate
    rows = []
    for _ in range(_REPEATS[engine]):
        seconds = []
        for evaluator in evaluators:
            plain.validate = evaluator
            seconds.append(plain.step()["seconds"])
        rows.append((seconds[1], seconds[0] - seconds[1], *_seconds_of_formulas(plain)))
    epoch, extra, counting, formulas = map(statistics.median, zip(*rows, strict=True))
    return {
        "engine": engine,
        "user groups": column,
        "epoch, ms": f"{1000 * epoch:.0f}",
        "user groups add": f"{extra / epoch:.1%}",
        "all counting": f"{counting / epoch:.1%}" if engine == "fused" else "",
        "all formulas": f"{formulas / epoch:.1%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("users", type=Path, help="MovieLens 1M's users, with gender and age")
    users = parser.parse_args().users
    print_machine()
    print_table([_measure(users, c, e) for e in ("fused", "torch") for c in ("gender", "age")])


if __name__ == "__main__":
    main()
