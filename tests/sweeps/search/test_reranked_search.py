"""A search with `rerank_bounds`, on made-up results whose two Pareto fronts lie far apart."""

import math
import random

import pytest

from analysis.tracking.records import RERANKED_NDCG, RecordStore
from search_spaces import load_spec, plan_arms
from sweeps.search.coordinator import Coordinator
from sweeps.search.method_search import MethodSearch
from tests.support.sweeps import TINY_SPEC, undominated

NDCG, DISPARITY = "ndcg_at_5", "recall_disp_at_5"
EPOCHS, BOUNDS = 30, [0.0, 0.1]
OWN_BEST, RERANKED_BEST = 0.2, 0.79


def ndcg(beta, best):
    return 0.4 - 0.3 * (beta - best) ** 2


def make_spec(**changes):
    values = {
        "trials": 24,
        "base": {"epochs": EPOCHS, "ks": [5]},
        "space": {},
        "methods": {"fairneg": {"beta": {"low": 0, "high": 1}}},
        "rerank_bounds": BOUNDS,
    }
    return load_spec(TINY_SPEC | values | changes)


def finish(coordinator, run):
    """Give a run its results. A model is best at one beta as it is, and at another re-ranked."""
    beta, job = (
        coordinator.trials[run.config].config.settings["beta"],
        coordinator.reranking_job(run),
    )
    own, reranked = (ndcg(beta, best) + run.seed % 2 / 1000 for best in (OWN_BEST, RERANKED_BEST))
    for epoch in range(1, EPOCHS + 1):
        learned = 1 - math.exp(-epoch)
        run.history.append({"epoch": epoch, NDCG: own * learned, DISPARITY: 0.3})
        if epoch in job["epochs"]:
            run.history[-1][RERANKED_NDCG] = 0.9 * reranked * learned
    if not coordinator.prune(run, 0):
        run.state, run.epochs, run.valid = "done", EPOCHS, {NDCG: own, DISPARITY: 0.3}
        run.reranked = [
            {"bound": bound, "valid": {NDCG: 0.9 * reranked + bound / 10, DISPARITY: bound}}
            for bound in job["bounds"]
        ]
    coordinator.record(run)


def simulate(folder, slots=1, restart_every=0, **changes):
    spec, rng, active = make_spec(**changes), random.Random(slots), []
    folder.mkdir(exist_ok=True)
    coordinator = Coordinator(spec, plan_arms(spec), RecordStore(folder), window=3)
    while not coordinator.finished:
        while len(active) < slots and (run := coordinator.next_run()):
            active.append(run)
        finish(coordinator, active.pop(rng.randrange(len(active))))
        if restart_every and coordinator.runs_ended % restart_every == 0:
            coordinator = Coordinator(spec, plan_arms(spec), RecordStore(folder), window=3)
            active = []
    return coordinator


def betas(trials):
    return [trial.config.point["beta"] for trial in trials]


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("search"))


def test_both_fronts_are_searched_and_confirmed(searched):
    confirmed = betas(trial for trial in searched.trials.values() if trial.ended_runs("confirm"))
    for best in (OWN_BEST, RERANKED_BEST):
        assert min(abs(beta - best) for beta in confirmed) < 0.04
    late = betas(searched.trials.values())[12:]
    assert sum(abs(beta - OWN_BEST) < 0.2 for beta in late[::2]) >= 4
    assert sum(abs(beta - RERANKED_BEST) < 0.2 for beta in late[1::2]) >= 4


def test_without_bounds_the_other_optimum_is_not_searched(tmp_path):
    late = betas(simulate(tmp_path, rerank_bounds=[]).trials.values())[12:]
    assert sum(abs(beta - RERANKED_BEST) < 0.2 for beta in late) <= 2


def test_a_run_is_pruned_only_if_it_is_behind_on_both_fronts(tmp_path):
    grid = {"fairneg": {"beta": [0.8, 0.15, 0.75, 0.25, 0.7, 0.3, 0.5, 0.79, 0.2]}}
    options = {"methods": grid, "search": {"sampler": "grid"}, "seeds": 1}

    def pruned(folder, **changes):
        trials = simulate(tmp_path / folder, **options, **changes).trials.values()
        return betas(trial for trial in trials if trial.state == "pruned")

    with_bounds = pruned("with")
    assert 0.5 in with_bounds and not {0.79, 0.2} & set(with_bounds)
    assert 0.79 in pruned("without", rerank_bounds=[])


def test_the_front_holds_exactly_the_undominated_trials_and_points(searched):
    done = [trial for trial in searched.trials.values() if trial.state == "done"]
    pool = [each for trial in done for each in (trial, *trial.points)]
    flags = undominated([(-each.valid[NDCG], each.valid[DISPARITY]) for each in pool])
    expected = {each.config.id for each, flag in zip(pool, flags, strict=True) if flag}
    assert {each.config.id for each in searched.front()} == expected
    assert len(pool) == 3 * len(done) and any(id_.endswith("@0.1") for id_ in expected)


def test_neither_order_nor_restarts_change_the_search(searched, tmp_path):
    def outcome(coordinator):
        return {
            id_: (t.config.point, t.state, set(t.runs)) for id_, t in coordinator.trials.items()
        }

    assert outcome(simulate(tmp_path, slots=3, restart_every=5)) == outcome(searched)


@pytest.mark.parametrize(
    ("constraints", "bound"),
    [({}, 0.1), ({DISPARITY: 0.06}, 0.05), ({DISPARITY: 0.001}, 0.01), ({NDCG: 0.06}, 0.1)],
)
def test_the_search_looks_at_the_bound_that_a_constraint_implies(constraints, bound):
    spec = make_spec(rerank_bounds=[0.3, 0.01, 0.05, 0.1, 0.2], constraints=constraints)
    assert MethodSearch(spec, plan_arms(spec)[0]).bound == bound
