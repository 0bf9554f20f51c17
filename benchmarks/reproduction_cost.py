"""Estimate the core-hours that tuning each of the reproduction's rows takes.

Each method's first config is timed for a few epochs, and counted for all of its epochs, trials and
seeds. Pruning and early stopping cut that, and larger configs add to it.
"""

import argparse
import logging
import time
from collections.abc import Callable

from benchmarks.tables import print_machine, print_table
from fairneg import Dataset, Trainer, load_data
from search_spaces import Arm, load_spec, plan_arms
from sweeps.reproduction import plan


def _seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def core_hours(arm: Arm, data: Dataset, seeds: int) -> float:
    trainer = Trainer(data, arm.settings(arm.start))
    if not arm.is_closed_form:
        trainer.step()  # This loads the kernels.
    epochs = 1 if arm.is_closed_form else trainer.config.epochs
    # A method with a warm-up has costlier epochs later.
    seconds = max(_seconds(trainer.step), _seconds(lambda: trainer.method.train_epoch(epochs, 0)))
    runs = arm.budget * (1 if arm.is_deterministic else seeds)
    return seconds * epochs * runs / 3600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=24)
    parser.add_argument("--seeds", type=int, default=2)
    options, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    print_machine()
    for backbone in plan.RECIPE["backbones"]:
        for name in plan.RECIPE["data"]:
            data = load_data(name).without_test()
            part = plan.plan_table(name, data, backbone, plan.RECIPE["methods"])
            spec = load_spec(plan.sweep_spec(part, is_search=True) | {"trials": options.trials})
            hours = {arm.label: core_hours(arm, data, options.seeds) for arm in plan_arms(spec)}
            cells = {m: f"{hours[m]:.2f}" if m in hours else "" for m in plan.RECIPE["methods"]}
            rows.append(
                {"table": f"{name}, {backbone}", **cells, "all": f"{sum(hours.values()):.1f}"}
            )
    print_table(rows)


if __name__ == "__main__":
    main()
