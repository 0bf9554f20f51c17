"""The asynchronous search, on made-up learning curves that advance in a random order."""

import json
import math
import random
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from analysis.tracking.folder_reader import read_folder
from analysis.tracking.records import RecordStore
from search_spaces import load_spec, plan_arms
from sweeps.execution.active_sweep import ActiveSweep
from sweeps.execution.dispatcher import Dispatcher
from sweeps.search.coordinator import Coordinator
from sweeps.search.ehvi.gaussian_process import GaussianProcess
from sweeps.search.strategies import AsynchronousSearch, is_asynchronous
from tests.support.sweeps import TINY_SPEC, undominated

EPOCHS, KEYS = 30, TINY_SPEC["objectives"]
SPACE = {"l2": {"low": 0.001, "high": 1.0, "log": True}, "dim": {"low": 4, "high": 64}}


class Immediate(Executor):
    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


class Never(Executor):
    def submit(self, function, *arguments):
        return Future()


def start(folder, slots, executor=None, **changes):
    base = {"epochs": EPOCHS, "ks": [5]}
    defaults = {"trials": 40, "space": SPACE, "methods": {"uns": {}}, "base": base}
    spec = load_spec(TINY_SPEC | defaults | changes)
    folder.mkdir(exist_ok=True)
    coordinator = Coordinator(spec, plan_arms(spec), RecordStore(folder), window=3)
    coordinator.strategy = AsynchronousSearch(executor or Immediate(), slots)
    return coordinator


def advance(coordinator, run):
    """Train an epoch, and return whether the run has ended."""
    settings, epoch = coordinator.trials[run.config].config.settings, run.epochs + 1
    x, y = math.log10(settings["l2"]) + 2, settings["dim"] / 64
    utility = (0.2 + 0.2 * y - 0.03 * x * x + run.seed % 2 / 1000) * (1 - math.exp(-epoch / 2))
    run.history.append({"epoch": epoch, KEYS[0]: utility, KEYS[1]: 0.3 * y + 0.02 * x * x})
    run.epochs = epoch
    if not coordinator.prune(run, epoch - 1):
        if epoch < EPOCHS:
            return False
        run.state, run.valid = "done", run.history[-1]
    coordinator.record(run)
    return True


def states(coordinator):
    return {id_: trial.state for id_, trial in coordinator.trials.items()}


def search(folder, slots, restart_every=0, **changes):
    coordinator, active, rng = start(folder, slots, **changes), [], random.Random(slots)
    recorded = set()
    while not coordinator.finished:
        while len(active) < slots and (run := coordinator.next_run() or coordinator.spare_run()):
            assert run.key not in recorded
            active.append(run)
        has_budget = any(len(s.trials) < s.budget for s in coordinator.searches.values())
        assert len(active) == slots or not has_budget
        if advance(coordinator, run := rng.choice(active)):
            active.remove(run)
            recorded.add(run.key)
            if restart_every and len(recorded) % restart_every == 0:
                before, coordinator, active = coordinator, start(folder, slots, **changes), []
                assert states(coordinator) == states(before)
    assert {run.key for run in coordinator.records.runs()} == recorded
    return coordinator


@pytest.mark.parametrize("restart_every", [0, 3])
@pytest.mark.parametrize("sampler", ["auto", "tpe", "nsga2", "random"])
def test_no_worker_waits_and_a_restart_changes_no_decision(tmp_path, sampler, restart_every):
    coordinator = search(tmp_path, 9, restart_every, search={"sampler": sampler})
    trials = list(coordinator.trials.values())
    assert len({json.dumps(trial.config.point) for trial in trials}) == len(trials) == 40
    done = [trial for trial in trials if trial.state == "done"]
    assert 2 <= len(done) <= 35 and coordinator.counts()["pruned"] == 40 - len(done)
    best = undominated((-trial.valid[KEYS[0]], trial.valid[KEYS[1]]) for trial in done)
    assert coordinator.front() == [trial for trial, on in zip(done, best, strict=True) if on]
    assert all(len(trial.ended_runs("confirm")) == 2 for trial in coordinator.front())
    read = read_folder(tmp_path, coordinator.spec.model_dump(), ended=())
    assert {config.id: state for config, state, _ in read} == states(coordinator)


@pytest.mark.parametrize("slots", [40, 80])
def test_a_first_wave_that_holds_every_trial_is_pruned_too(tmp_path, slots):
    coordinator = search(tmp_path, slots, confirm_seeds=0)
    assert coordinator.counts()["pruned"] >= 15
    assert coordinator.epochs_ended < 0.75 * 40 * 2 * EPOCHS


def test_idle_workers_take_second_seeds_only_when_no_trial_is_left(tmp_path):
    coordinator = start(tmp_path, 8, trials=5)
    runs = [coordinator.next_run() or coordinator.spare_run() for _ in range(10)]
    assert [run.seed for run in runs] == [0] * 5 + [1] * 5
    assert coordinator.next_run() is None and coordinator.spare_run() is None


def test_a_slow_sampler_blocks_nothing(tmp_path):
    coordinator = start(tmp_path, 8, Never())
    assert coordinator.next_run() is None and not coordinator.finished


def test_with_no_active_run_the_dispatcher_awaits_the_proposal(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        executor.submit(time.sleep, 0.2)
        allocator = SimpleNamespace(slots=1, request={"CPU": 1}, gpu_share=None, barred_gpus=())
        dispatcher = Dispatcher(
            [ActiveSweep(start(tmp_path, 1, executor), None)], allocator, print, print
        )
        assert dispatcher.start("a")["key"] == "uns-000.search.0"


def test_a_small_space_is_covered_once(tmp_path):
    values = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]
    coordinator = search(tmp_path, 5, space={"l2": values, "dim": [8, 16]})
    points = [(t.config.point["l2"], t.config.point["dim"]) for t in coordinator.trials.values()]
    assert sorted(points) == [(l2, dim) for l2 in values for dim in (8, 16)]


def test_batches_find_the_best_l2_and_spread_along_the_front(tmp_path):
    options = {"trials": 64, "seeds": 1, "confirm_seeds": 0, "search": {"prune": False}}
    later = [t.config.point for t in search(tmp_path, 16, **options).trials.values()][32:]
    # Uniform points are 0.83 decades from the best l2, on average.
    assert np.mean([abs(math.log10(point["l2"]) + 2) for point in later]) < 0.4
    # The front above the initial design's median utility is `dim` from 50 to 64.
    assert len({point["dim"] for point in later}) >= 10


def test_joint_draws_have_the_predicted_means_and_deviations():
    rng = np.random.default_rng(0)
    points, queries = rng.random((12, 2)), np.array([[0.5, 0.5], [1.5, 1.5], [1.5, 1.51]])
    model = GaussianProcess(points, np.sin(4 * points).sum(1), np.zeros(12))
    draws = model.sample(queries, rng.normal(size=(3, 20_000)))
    means, deviations = model.predict(queries)
    assert draws.mean(1) == pytest.approx(means, abs=0.03)
    assert draws.std(1) == pytest.approx(deviations, rel=0.03)
    assert np.corrcoef(draws)[1, 2] > 0.9


@pytest.mark.parametrize(
    ("changes", "slots", "is_new", "expected"),
    [
        ({}, 2, True, False),
        ({}, 3, True, True),
        ({}, 64, False, False),
        ({"resources": {"concurrency": 64}}, 64, True, False),
        ({"search": {"asynchronous": False}}, 64, True, False),
        ({"search": {"asynchronous": True}, "resources": {"concurrency": 1}}, 1, False, True),
    ],
)
def test_which_searches_are_asynchronous(changes, slots, is_new, expected):
    assert is_asynchronous(load_spec(changes), slots, by_default=is_new) == expected
