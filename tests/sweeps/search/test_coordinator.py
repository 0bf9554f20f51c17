"""Proposals and the confirm stage, on simulated results."""

import json
import math
import random
from collections import Counter

import optuna
import pytest

from analysis.tracking.records import RecordStore
from search_spaces import load_spec, plan_arms
from sweeps.search.coordinator import Coordinator
from sweeps.search.ehvi.sampler import INITIAL_DESIGN_SIZE
from sweeps.search.trial import pareto_front
from tests.support.sweeps import TINY_SPEC, undominated

SPACE = {"l2": [0.001, 0.025, 0.1, 0.3], "lr": {"low": 0.01, "high": 0.09, "step": 0.01}}
SAMPLERS = ["ehvi", "tpe", "nsga2", "gp", "random", "grid"]


def simulate(folder, sampler, slots=1, restart_every=0, sign=1, search_seed=0, **changes):
    """End runs in a random order with made-up scores. A restart loses the active runs."""
    search = {"sampler": sampler, "seed": search_seed, "prune": False}
    defaults = {"trials": 14, "space": SPACE, "methods": {"uns": {}}, "search": search}
    spec = load_spec(TINY_SPEC | defaults | changes)
    folder.mkdir(exist_ok=True)
    arms, records = plan_arms(spec), RecordStore(folder)
    rng, active_runs = random.Random(slots), []
    coordinator = Coordinator(spec, arms, records, window=4)
    while not coordinator.finished:
        while len(active_runs) < slots and (
            run := coordinator.next_run() or coordinator.spare_run()
        ):
            active_runs.append(run)
        run = active_runs.pop(rng.randrange(len(active_runs)))
        settings = coordinator.trials[run.config].config.settings
        x, y = math.log(settings["l2"]), settings["lr"] * 10
        run.state = "failed" if 0.45 < y < 0.55 else "done"
        if run.state == "done":
            run.valid = {"ndcg_at_5": sign * (x / 9 + y), "recall_disp_at_5": sign * (y * y - x)}
        coordinator.record(run)
        if restart_every and coordinator.runs_ended % restart_every == 0:
            coordinator, active_runs = Coordinator(spec, arms, records, window=4), []
    assert coordinator.next_run() is None
    return coordinator


def points(coordinator):
    return {id_: trial.config.point for id_, trial in coordinator.trials.items()}


def keys(coordinator):
    return [run.key for run in coordinator.records.runs()]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_neither_order_nor_restarts_change_the_proposals(tmp_path, sampler):
    trials = 22 if sampler == "nsga2" else 14
    serial = simulate(tmp_path / "a", sampler, trials=trials)
    shuffled = simulate(tmp_path / "b", sampler, slots=7, trials=trials)
    restarted = simulate(tmp_path / "c", sampler, slots=5, restart_every=3, trials=trials)
    assert points(serial) == points(shuffled) == points(restarted)
    assert keys(serial) == keys(shuffled) == keys(restarted)
    assert len({json.dumps(point) for point in points(serial).values()}) == trials


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_results_affect_only_the_adaptive_samplers(tmp_path, sampler):
    trials = 22 if sampler == "nsga2" else 16
    up, down = (
        points(simulate(tmp_path / str(s), sampler, sign=s, trials=trials)) for s in (1, -1)
    )
    assert (up != down) == (sampler not in ("random", "grid"))


def test_the_search_seed_changes_all_but_the_defaults(tmp_path):
    a, b = (points(simulate(tmp_path / str(s), "random", search_seed=s, trials=4)) for s in (0, 1))
    assert a != b
    assert a["uns-000"] == b["uns-000"] == {"l2": 0.025, "lr": 0.01}


def test_equal_budgets_and_seeds_then_fronts_and_defaults_are_confirmed(tmp_path):
    coordinator = simulate(tmp_path, "tpe", slots=3, trials=7, methods=TINY_SPEC["methods"])
    assert Counter(c.label for c in coordinator.records.configs()) == {"uns": 7, "fairneg": 7}
    for search in coordinator.searches.values():
        done = [trial for trial in search.trials if trial.state == "done"]
        best = undominated(
            (-trial.valid["ndcg_at_5"], trial.valid["recall_disp_at_5"]) for trial in done
        )
        finalists = {
            trial.config.id
            for trial, on in zip(done, best, strict=True)
            if on or not trial.config.number
        }
        for trial in search.trials:
            assert [run.seed for run in trial.ended_runs("search")] == [0, 1]
            confirm_seeds = [1_000_000, 1_000_001] if trial.config.id in finalists else []
            assert [run.seed for run in trial.ended_runs("confirm")] == confirm_seeds


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_small_space_is_covered_once(tmp_path, sampler):
    coordinator = simulate(tmp_path, sampler, space={"l2": SPACE["l2"]})
    assert sorted(point["l2"] for point in points(coordinator).values()) == SPACE["l2"]


def test_a_grown_budget_proposes_what_the_large_one_would_have(tmp_path):
    simulate(tmp_path / "grown", "tpe", trials=5)
    assert points(simulate(tmp_path / "grown", "tpe")) == points(
        simulate(tmp_path / "whole", "tpe")
    )


@pytest.fixture
def histories(monkeypatch):
    """Collect the trials that the sampler is given for each proposal, limited to 16."""
    histories, original = [], optuna.Study.add_trials

    def add_trials(study, trials):
        histories.append(list(trials))
        original(study, histories[-1])

    monkeypatch.setattr(optuna.Study, "add_trials", add_trials)
    monkeypatch.setattr("sweeps.search.proposer._MAX_HISTORY", 16)
    return histories


def test_a_long_search_still_gives_ehvi_its_initial_design(tmp_path, histories):
    trials = simulate(tmp_path, "ehvi", trials=36, seeds=1).searches["uns"].trials
    initial = [trial.config.point for trial in trials if trial.state == "done"][
        :INITIAL_DESIGN_SIZE
    ]
    assert (
        len(histories[-1]) == 16
        and [trial.params for trial in histories[-1][:INITIAL_DESIGN_SIZE]] == initial
    )


@pytest.mark.parametrize("sampler", ["tpe", "nsga2"])
def test_a_long_search_gives_the_sampler_a_bounded_history(tmp_path, sampler, histories):
    coordinator = simulate(tmp_path, sampler, trials=36, seeds=1)
    assert coordinator.counts()["running"] == 0 and max(map(len, histories)) == 16
    best = pareto_front(coordinator.searches["uns"].trials[:27], coordinator.spec)
    seen = [trial.params for trial in histories[-1]]
    assert sum(trial.config.point in seen for trial in best) >= min(len(best), 8)


@pytest.mark.parametrize("time_budget", [None, 3600])
def test_closed_forms_go_first_unless_time_is_limited(tmp_path, time_budget):
    methods = {"uns": {}, "ease": {}}
    spec = load_spec(TINY_SPEC | {"trials": 6, "methods": methods, "time_budget": time_budget})
    coordinator = Coordinator(spec, plan_arms(spec), RecordStore(tmp_path), window=99)
    while coordinator.next_run():
        pass
    order = "".join(trial.config.label[0] for trial in coordinator.trials.values())
    assert order == ("eeueueueueuu" if time_budget else "eeeeeeuuuuuu")
