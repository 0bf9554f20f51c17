"""The two pruning rules on made-up curves, and the coordinator that applies them."""

import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis.tracking.records import RecordStore
from fairneg import Trainer, load_data
from search_spaces import load_spec, plan_arms
from sweeps.search.coordinator import Coordinator
from sweeps.search.pruning import (
    Curve,
    extrapolate,
    loses_seed_race,
    pruning_metrics,
    rungs,
    should_prune,
)
from sweeps.search.wall_time import WallTime
from tests.support.sweeps import TINY_SPEC, undominated

KEYS = ["ndcg_at_5", "recall_disp_at_5"]


def history(utility, disparity, lr=0.01, delay=0, epochs=100):
    """Return a history whose utility approaches its limit at a speed set by the learning rate."""
    return [
        {
            "epoch": epoch,
            KEYS[0]: utility * (1 - math.exp(-50 * lr * max(epoch - delay, 0.05))),
            KEYS[1]: disparity,
        }
        for epoch in range(1, epochs + 1)
    ]


def curve(utility, disparity, lr=0.01, delay=0, backbone="mf", warm_up=0):
    settings = {"lr": lr, "negatives": 1, "batch_size": 1024, "backbone": backbone}
    return Curve.from_history(
        history(utility, disparity, lr, delay), KEYS, settings, warm_up, is_complete=True
    )


OTHERS = [curve(0.30 + n / 100, 0.1 + n / 50) for n in range(6)]


def stops_at(own, others=OTHERS):
    return next((rung for rung in rungs(100) if should_prune(own, rung, others)), None)


def test_a_dominated_run_stops_early_and_the_ends_of_the_front_never_do():
    assert stops_at(curve(0.2, 0.3)) == rungs(100)[0]
    assert stops_at(curve(0.12, 0.01)) is None  # The fairest and least accurate.
    assert stops_at(curve(0.40, 0.90)) is None
    assert stops_at(curve(0.2, 0.3), OTHERS[:1]) is None


@pytest.mark.parametrize(
    "slow", [{"lr": 0.0005}, {"delay": 25, "backbone": "lightgcn"}, {"delay": 15, "warm_up": 15}]
)
def test_a_slow_starter_survives(slow):
    assert stops_at(curve(0.37, 0.2, **slow)) is None
    assert stops_at(curve(0.37, 0.2, delay=25)) is not None


def test_a_slow_run_that_is_also_poor_stops_in_the_end():
    assert stops_at(curve(0.15, 0.3, lr=0.002)) is not None


def test_low_disparity_does_not_save_an_untrained_model():
    assert stops_at(curve(0.02, 0.001)) == rungs(100)[0]
    completed = [np.array([[-0.3, 0.1], [-0.31, 0.11]])] * 3
    assert loses_seed_race(np.array([-0.02, 0.001]), completed)
    assert not loses_seed_race(np.array([-0.15, 0.001]), completed)


@given(st.lists(st.tuples(st.integers(10, 14), st.integers(0, 4)), min_size=2, max_size=10))
def test_neither_rule_stops_a_point_that_nothing_dominates(points):
    costs = np.array(points) * [-0.03, 0.1]
    curves = [curve(-utility, disparity) for utility, disparity in costs]
    if undominated(costs)[0]:
        assert stops_at(curves[0], curves[1:]) is None
        assert not loses_seed_race(costs[0], [np.array([row, row]) for row in costs[1:]])


def test_only_a_loss_beyond_the_seeds_noise_ends_the_race():
    completed = [np.array([[-0.29, 0.09], [-0.31, 0.11]])] * 2
    assert not loses_seed_race(np.array([-0.297, 0.103]), completed)
    assert loses_seed_race(np.array([-0.28, 0.103]), completed)


@pytest.mark.parametrize("lr", [0.002, 0.01])
def test_an_extrapolation_is_near_where_the_run_would_have_ended(lr):
    def drifting(utility, disparity, lr, epochs=300):
        """Return a curve whose disparity grows with its utility."""
        rows = history(utility, 0, lr, epochs=epochs)
        rows = [row | {KEYS[1]: disparity * row[KEYS[0]] / utility} for row in rows]
        settings = {"lr": lr, "negatives": 1, "batch_size": 1024, "backbone": "mf"}
        return Curve.from_history(rows, KEYS, settings, is_complete=epochs == 300)

    completed = [(drifting(u, u / 2, 0.001), np.array([-u, u / 2])) for u in (0.1, 0.21, 0.4)]
    stopped = drifting(0.2, 0.3, lr, epochs=round(0.02 / lr))
    assert stopped.costs[-1] == pytest.approx([-0.126, 0.19], rel=0.01)
    assert extrapolate(stopped, completed) == pytest.approx([-0.2, 0.3], rel=0.1)
    assert extrapolate(stopped, [(curve(0.3, 0.1, backbone="lightgcn"), np.zeros(2))]) is None


def test_a_search_without_a_utility_still_recognises_an_untrained_model():
    assert pruning_metrics(["gini_at_7"], ["rsp_at_7"]) == ["ndcg_at_7", "gini_at_7", "rsp_at_7"]


def simulate(folder, slots=1, restart_every=0, batch=1, seconds=1, **changes):
    """Run a search whose runs end in a random order and report `batch` epochs at a time."""
    space = {"l2": {"low": 0.001, "high": 1.0, "log": True}, "dim": {"low": 4, "high": 64}}
    defaults = {
        "trials": 24,
        "space": space,
        "methods": {"uns": {}},
        "base": {"epochs": 30, "ks": [5]},
    }
    spec = load_spec(TINY_SPEC | defaults | changes)
    arms, rng, active_runs, now = plan_arms(spec), random.Random(slots), [], 0
    folder.mkdir(exist_ok=True)
    coordinator = Coordinator(spec, arms, RecordStore(folder), window=4)
    while not coordinator.finished:
        while len(active_runs) < slots and (run := coordinator.next_run()):
            active_runs.append(run)
        run = active_runs.pop(rng.randrange(len(active_runs)))
        settings = coordinator.trials[run.config].config.settings
        x, y = math.log10(settings["l2"]) + 2, settings["dim"] / 64
        rows = history(
            0.2 + 0.2 * y - 0.03 * x * x + run.seed % 2 / 1000, 0.3 * y + 0.02 * x * x, epochs=30
        )
        run.started, run.ended, now = now, now + seconds, now + seconds
        for first in range(0, 30, batch):
            run.history = rows[: first + batch]
            if coordinator.prune(run, first):
                break
        else:
            run.state, run.epochs, run.valid = "done", 30, rows[-1]
        coordinator.record(run)
        if restart_every and coordinator.runs_ended % restart_every == 0:
            coordinator, active_runs = Coordinator(spec, arms, RecordStore(folder), window=4), []
    return coordinator


def outcome(coordinator):
    runs = [
        (run.key, run.state, run.epochs, len(run.history)) for run in coordinator.records.runs()
    ]
    return runs, {
        id_: (trial.config.point, trial.state) for id_, trial in coordinator.trials.items()
    }


@pytest.mark.parametrize("sampler", ["auto", "random"])
def test_neither_order_nor_batches_nor_restarts_change_what_is_pruned(tmp_path, sampler):
    search = {"sampler": sampler}
    serial = simulate(tmp_path / "a", search=search)
    assert outcome(simulate(tmp_path / "b", slots=5, batch=30, search=search)) == outcome(serial)
    assert outcome(simulate(tmp_path / "c", slots=3, restart_every=4, search=search)) == outcome(
        serial
    )
    pruned = [trial for trial in serial.trials.values() if trial.state == "pruned"]
    assert pruned and all(len(trial.runs) == 1 and not trial.confirming for trial in pruned)
    assert serial.trials["uns-000"].state == "done" and len(serial.trials) == 24


def test_without_pruning_every_run_completes(tmp_path):
    coordinator = simulate(tmp_path, search={"prune": False, "sampler": "random"}, confirm_seeds=0)
    assert (coordinator.counts()["done"], coordinator.epochs_ended) == (24, 24 * 2 * 30)


@pytest.mark.parametrize("sampler", ["auto", "tpe", "nsga2"])
def test_a_constraint_guides_the_sampler(tmp_path, sampler):
    def count_feasible(name, **changes):
        search = {"sampler": sampler, "prune": False}
        trials = simulate(
            tmp_path / name, search=search, trials=40, seeds=1, confirm_seeds=0, **changes
        ).trials
        return sum(trial.valid[KEYS[1]] <= 0.08 for trial in list(trials.values())[16:])

    assert count_feasible("bound", constraints={KEYS[1]: {"max": 0.08}}) > count_feasible("free")


def test_a_time_budget_gives_all_methods_equal_trials_and_confirms_and_can_grow(tmp_path):
    methods = {"uns": {}, "fairstatic": {}, "nncf": {"popularity_power": 0.5}}
    short = simulate(
        tmp_path, slots=4, restart_every=7, seconds=60, methods=methods, time_budget="20m"
    )
    (trials,) = {len(search.trials) for search in short.searches.values()}
    assert 3 <= trials <= 7 and 1200 <= short.wall_time.seconds <= 1200 + 60 * 14
    assert all(
        len(search.finalists()[0].ended_runs("confirm")) == 2 for search in short.searches.values()
    )
    assert outcome(simulate(tmp_path, methods=methods, time_budget=1200)) == outcome(short)
    assert (
        len(simulate(tmp_path, seconds=60, methods=methods, time_budget="1h").trials) > 3 * trials
    )


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 6)), max_size=10))
def test_wall_time_counts_each_busy_second_once(runs):
    wall_time = WallTime()
    for started, length in sorted(runs, key=sum):
        wall_time.add(started, started + length)
    assert wall_time.seconds == len(
        {second for at, length in runs for second in range(at, at + length)}
    )


@pytest.mark.parametrize("max_batches", [None, 2, 10**6])
def test_progress_is_the_engines_learning_rate_times_its_steps(tiny, max_batches):
    data = load_data(tiny)
    trainer = Trainer(data, {"method": "uns", "batch_size": 16, "max_batches": max_batches})
    engine, settings = trainer.method.engine, trainer.config.model_dump()
    measured = Curve.from_history([], KEYS, settings, n_train=len(data.train))
    assert measured.progress_per_epoch == pytest.approx(engine.lr / engine.batch_size)
