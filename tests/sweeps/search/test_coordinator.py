import json
import math
import random
from collections import Counter

import optuna
import pytest

from search_spaces import load_spec, plan_arms
from sweeps.search.coordinator import Coordinator
from sweeps.search.ehvi.sampler import OPENING
from sweeps.state.records import RecordStore
from tests.support.sweeps import TINY_SPEC, undominated

SPACE = {"l2": [0.001, 0.025, 0.1, 0.3], "lr": {"low": 0.01, "high": 0.09, "step": 0.01}}
SAMPLERS = ["ehvi", "tpe", "nsga2", "gp", "random", "grid"]


def play(folder, sampler, slots=1, restart_every=0, sign=1, search_seed=0, **changes):
    """Runs end in a random order with made-up scores. A restart loses those in flight."""
    search = {"sampler": sampler, "seed": search_seed, "prune": False}
    usual = {"trials": 14, "space": SPACE, "methods": {"uns": {}}, "search": search}
    spec = load_spec(TINY_SPEC | usual | changes)
    folder.mkdir(exist_ok=True)
    arms, records, rng, active_runs = plan_arms(spec), RecordStore(folder), random.Random(slots), []
    coordinator = Coordinator(spec, arms, records, 4)
    while not coordinator.finished:
        while len(active_runs) < slots and (run := coordinator.next_run()):
            active_runs.append(run)
        run = active_runs.pop(rng.randrange(len(active_runs)))
        settings = coordinator.trials[run.config].config.settings
        x, y = math.log(settings["l2"]), settings["lr"] * 10
        run.state = "failed" if 0.45 < y < 0.55 else "done"
        if run.state == "done":
            run.valid = {"ndcg_at_5": sign * (x / 9 + y), "recall_disp_at_5": sign * (y * y - x)}
        coordinator.record(run)
        if restart_every and coordinator.runs_ended % restart_every == 0:
            coordinator, active_runs = Coordinator(spec, arms, records, 4), []
    assert coordinator.next_run() is None
    return coordinator


def points(coordinator):
    return {id_: entry.config.point for id_, entry in coordinator.trials.items()}


def keys(coordinator):
    return [run.key for run in coordinator.records.runs()]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_neither_order_nor_restarts_change_the_proposals(tmp_path, sampler):
    trials = 22 if sampler == "nsga2" else 14
    serial = play(tmp_path / "a", sampler, trials=trials)
    shuffled = play(tmp_path / "b", sampler, slots=7, trials=trials)
    restarted = play(tmp_path / "c", sampler, slots=5, restart_every=3, trials=trials)
    assert points(serial) == points(shuffled) == points(restarted)
    assert keys(serial) == keys(shuffled) == keys(restarted)
    assert len({json.dumps(point) for point in points(serial).values()}) == trials


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_results_steer_only_the_adaptive_samplers(tmp_path, sampler):
    trials = 22 if sampler == "nsga2" else 16
    up, down = (points(play(tmp_path / str(s), sampler, sign=s, trials=trials)) for s in (1, -1))
    assert (up != down) == (sampler not in ("random", "grid"))


def test_the_search_seed_changes_all_but_the_defaults(tmp_path):
    a, b = (points(play(tmp_path / str(s), "random", search_seed=s, trials=4)) for s in (0, 1))
    assert a != b
    assert a["uns-000"] == b["uns-000"] == {"l2": 0.025, "lr": 0.01}


def test_equal_budgets_and_seeds_then_fronts_and_defaults_are_confirmed(tmp_path):
    coordinator = play(tmp_path, "tpe", slots=3, trials=7, methods=TINY_SPEC["methods"])
    assert Counter(c.label for c in coordinator.records.configs()) == {"uns": 7, "fairneg": 7}
    for search in coordinator.searches.values():
        done = [e for e in search.trials if e.state == "done"]
        best = undominated((-e.valid["ndcg_at_5"], e.valid["recall_disp_at_5"]) for e in done)
        due = {e.config.id for e, on in zip(done, best, strict=True) if on or not e.config.number}
        for entry in search.trials:
            assert [run.seed for run in entry.ended("search")] == [0, 1]
            fresh = [1_000_000, 1_000_001] if entry.config.id in due else []
            assert [run.seed for run in entry.ended("confirm")] == fresh


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_small_space_is_covered_once(tmp_path, sampler):
    coordinator = play(tmp_path, sampler, space={"l2": SPACE["l2"]})
    assert sorted(point["l2"] for point in points(coordinator).values()) == SPACE["l2"]


def test_a_grown_budget_proposes_what_the_large_one_would_have(tmp_path):
    play(tmp_path / "grown", "tpe", trials=5)
    assert points(play(tmp_path / "grown", "tpe")) == points(play(tmp_path / "whole", "tpe"))


@pytest.fixture
def shown(monkeypatch):
    """The trials that the sampler got for each proposal, at most 16."""
    shown, usual = [], optuna.Study.add_trials

    def add_trials(study, trials):
        shown.append(list(trials))
        usual(study, shown[-1])

    monkeypatch.setattr(optuna.Study, "add_trials", add_trials)
    monkeypatch.setattr("sweeps.search.proposer._MOST_SHOWN", 16)
    return shown


def test_a_long_search_still_shows_ehvi_its_opening(tmp_path, shown):
    entries = play(tmp_path, "ehvi", trials=36, seeds=1).searches["uns"].trials
    opening = [entry.config.point for entry in entries if entry.state == "done"][:OPENING]
    assert len(shown[-1]) == 16 and [trial.params for trial in shown[-1][:OPENING]] == opening


@pytest.mark.parametrize("sampler", ["tpe", "nsga2"])
def test_a_long_search_shows_the_sampler_a_bounded_history(tmp_path, sampler, shown):
    coordinator = play(tmp_path, sampler, trials=36, seeds=1)
    assert coordinator.counts()["running"] == 0 and max(map(len, shown)) == 16
    best = coordinator.front(coordinator.searches["uns"].trials[:27])
    seen = [trial.params for trial in shown[-1]]
    assert sum(entry.config.point in seen for entry in best) >= min(len(best), 8)
