"""Each warning appears for its cause, and its command, run as typed, mends it."""

import json
import shlex
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis import read_warnings, write_report
from analysis.report.advice.edges import narrow_ranges
from analysis.report.advice.remedies import wider_range
from analysis.report.findings import Findings
from analysis.runs import read_runs
from analysis.tracking.locate import find_sweeps
from analysis.tracking.records import DONE, RecordStore
from fairneg.data import save_data
from search_spaces import Spec, plan_arms
from search_spaces.dimensions import widens
from search_spaces.spec import to_json_values
from sweeps.cli import main
from sweeps.plan import Plan, plan_sweep
from sweeps.search.coordinator import Coordinator
from sweeps.state import folder as sweep_folder
from tests.support.datasets import biased_dataset
from tests.support.sweeps import build_sweep

EASE = {"ease": {"l2": [3]}}
QUIET = {"seeds": 1, "confirm_seeds": 0, "base": {"ks": [5]}, "space": {}, "methods": EASE}


def prepared(folder, **changes):
    ids = {"user_ids": tuple(f"{n:03d}" for n in range(600))}
    ids["item_ids"] = tuple(f"{n:02d}" for n in range(60))
    save_data(replace(biased_dataset(), **ids, **changes), folder)
    return folder


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return prepared(tmp_path_factory.mktemp("data") / "d")


def warnings(tmp_path, data, **changes):
    build_sweep(tmp_path / "my sweep", data, **QUIET | changes)
    found = read_warnings(tmp_path / "my sweep")
    assert all(each["summary"].isprintable() and 0 < len(each["summary"]) <= 76 for each in found)
    return {warning["kind"]: warning for warning in found}


@pytest.fixture
def typed(monkeypatch, capsys):
    """Run a command through the real parser, and return its JSON. A sweep is only planned."""

    def run(command):
        words = shlex.split(command)
        monkeypatch.setattr(sys, "argv", [*words, "--json", *["--dry-run"] * (words[1] == "sweep")])
        monkeypatch.setattr("sweeps.cli._log_to_stderr", lambda: None)
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        assert not stop.value.code, output.err
        return json.loads(output.out)

    return run


def test_a_converged_sweep_with_inner_winners_gets_none(tmp_path, data):
    uns = {"dim": 4, "lr": 0.05, "epochs": 200, "patience": 4, "l2": 0.01}
    methods = {"uns": uns, "ease": {"l2": [0.001, 1, 3, 1e5]}}
    assert warnings(tmp_path, data, methods=methods, trials=4) == {}


def test_a_run_that_still_improves_gets_more_epochs(tmp_path, data, typed):
    base = {"ks": [5], "dim": 4, "lr": 0.01, "l2": 0.001, "batch_size": 128, "epochs": 6}
    found = warnings(tmp_path, data, base=base, methods={"uns": {}} | EASE)
    assert "uns-000" in found["epochs"]["message"]
    plan = typed(found["epochs"]["command"])
    assert (plan["methods"]["uns"]["fixed"]["epochs"], plan["resumes"]) == (24, False)
    page = write_report(tmp_path / "my sweep", figures=False)["report"]
    text = (tmp_path / page).read_text()
    assert "still improving" in text and f"{tmp_path}/my sweep" not in text


def test_a_winner_at_an_edge_gets_a_wider_range_and_too_few_trials_get_more(tmp_path, data, typed):
    found = warnings(
        tmp_path, data, methods={"ease": {"l2": {"low": 300, "high": 1e5, "log": True}}}
    )
    assert "l2=300" in found["edge"]["message"] and "had 3 for 1" in found["trials"]["message"]
    plan = typed(found["edge"]["command"])
    assert plan["resumes"] and plan["methods"]["ease"]["space"]["l2"]["low"] == 100
    plan = typed(found["trials"]["command"])
    assert plan["resumes"] and plan["methods"]["ease"]["configs"] == 8


DIM = {"low": 8, "high": 32, "step": 8}


def edges_of(tmp_path, data, ndcg, methods, seeds=1):
    """Return the edges that a grid's results warn of, if its NDCG is `ndcg(settings, seed)`."""
    spec = QUIET | {"objectives": ["ndcg_at_5"], "methods": methods, "trials": 99, "seeds": seeds}
    spec |= {"search": {"sampler": "grid", "prune": False}}
    plan = plan_sweep(spec, data=data, out=tmp_path / "out")
    manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data)
    sweep_folder.create(plan.out, manifest | {"spaces": plan.spaces}, plan.data)
    coordinator = Coordinator(plan.spec, plan.arms, RecordStore(plan.out), window=1)
    while run := coordinator.next_run():
        value = ndcg(coordinator.trials[run.config].config.settings, run.seed)
        run.state, run.valid = DONE, manifest["validation"]["pop"] | {"ndcg_at_5": value}
        coordinator.record(run)
    findings = Findings(sources := find_sweeps(plan.out, None), read_runs(sources[0]))
    return {(edge.winner["method"], edge.key) for edge in narrow_ranges(findings, plan.spaces)}


@pytest.mark.parametrize(
    ("ndcg", "seeds", "expected"),
    [
        # The winner is at an edge of both ranges, but owes its lead to one.
        (lambda s, seed: 0.3 + s["dim"] / 500 + s["negatives"] / 1e5, 1, {("uns", "dim")}),
        (lambda s, seed: 0.3 - s["negatives"] / 50, 1, {("uns", "negatives")}),
        (lambda s, seed: 0.3 + s["dim"] / 1e4, 1, set()),
        (lambda s, seed: 0.3 + s["dim"] / 500 + seed / 1000, 2, {("uns", "dim")}),
        (lambda s, seed: 0.3 + s["dim"] / 500 + seed / 20, 2, set()),
        (lambda s, seed: 0.9 if s["method"] == "pop" else 0.3 + s["dim"] / 500, 1, set()),
    ],
    ids=["high end", "low end", "tiny gain", "above noise", "within noise", "far from the front"],
)
def test_an_edge_is_named_only_if_going_past_it_would_pay(tmp_path, data, ndcg, seeds, expected):
    def with_weak_pop(settings, seed):
        value = ndcg(settings, seed)
        return 0.1 if settings["method"] == "pop" and value < 0.9 else value

    methods = {"uns": {"dim": DIM, "negatives": [2, 3, 4]}, "pop": {}}
    assert edges_of(tmp_path, data, with_weak_pop, methods, seeds) == expected


def test_a_learning_rate_that_is_truly_too_low_is_named(tmp_path, data):
    uns = {"lr": {"low": 1e-4, "high": 3e-3, "log": True}, "l2": {"low": 1e-3, "high": 0.01}}
    base = {"ks": [5], "dim": 4, "batch_size": 128, "epochs": 8}
    found = warnings(tmp_path, data, base=base, methods={"uns": uns}, trials=8)
    assert found["edge"]["summary"] == "A better config may lie beyond the range of lr."


@pytest.fixture
def planned(typed, monkeypatch):
    """Return the plan of a sweep's command."""
    plans, to_dict = [], Plan.to_dict
    monkeypatch.setattr(Plan, "to_dict", lambda plan: plans.append(plan) or to_dict(plan))
    return lambda command: typed(command) and plans[-1]


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    groups = np.repeat([0, 1, 2], [36, 23, 1]).astype(np.int32)
    folder = tmp_path_factory.mktemp("rare") / "d"
    return prepared(folder, group_names=("a", "b", "rare"), item_groups=groups)


@pytest.mark.parametrize("fairness", ["exposure_disp_at_5", "gini_at_5"])
def test_a_small_group_is_no_fault_if_no_objective_needs_its_hits(tmp_path, rare, fairness):
    assert "small_groups" not in warnings(tmp_path, rare, objectives=["ndcg_at_5", fairness])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rerank_bounds": [0.1]},
        {"objectives": ["ndcg_at_5", "exposure_disp_at_5"], "constraints": {"recall_min_at_5": 0}},
    ],
)
def test_a_small_group_is_kept_and_judged_by_exposure(tmp_path, rare, planned, changes):
    warning = warnings(tmp_path, rare, **changes)["small_groups"]
    assert warning["summary"] == "1 of 3 item groups is too small to measure."
    assert "'rare'" in warning["message"]
    plan = planned(warning["command"])
    assert plan.data.group_names == ("a", "b", "rare") and not plan.spec.constraints
    assert plan.spec.objectives == ("ndcg_at_5", "exposure_disp_at_5")


def test_many_small_groups_are_merged_and_no_item_is_lost(tmp_path, planned):
    groups = np.repeat(range(13), [*[1] * 12, 48]).astype(np.int32)
    names = (*(f"A', {n:02d}" for n in range(12)), "Other")
    data = prepared(tmp_path / "d", group_names=names, item_groups=groups)
    merged = planned(warnings(tmp_path, data)["small_groups"]["command"]).data
    assert merged.n_items == 60 and {"Other", "Other 2"} <= set(merged.group_names)
    assert merged.n_groups < 13


@pytest.mark.parametrize(
    ("fairness", "n_few", "summary"),
    [
        ("recall_disp", 3, None),
        ("user_gap", 3, "1 of 2 user groups is too small to measure."),
        ("user_gap", 300, None),
        ("intersection_disp", 300, "pairs of a user and an item group are too small"),
    ],
)
def test_user_groups_matter_only_to_their_objectives(
    tmp_path, planned, monkeypatch, fairness, n_few, summary
):
    groups = np.repeat([0, 1, 2], [36, 23, 1] if n_few == 300 else [20, 20, 20]).astype(np.int32)
    data = prepared(
        tmp_path / "d",
        group_names=("a", "b", "c"),
        item_groups=groups,
        user_group_names=("few", "many"),
        user_groups=(np.arange(600) >= n_few).astype(np.int32),
    )
    found = warnings(tmp_path, data, objectives=["ndcg_at_5", f"{fairness}_at_5"])
    if summary is None:
        assert "small_groups" not in found
        return
    assert summary in found["small_groups"]["summary"]
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{n:03d},{'xy'[n % 2]}\n" for n in range(600))
    (tmp_path / "users.csv").write_text(f"user,group\n{rows}")
    plan = planned(found["small_groups"]["command"])
    assert plan.spec.objectives == ("ndcg_at_5", "user_gap_at_5")
    assert plan.data.user_group_names == (("x", "y") if n_few == 3 else ("few", "many"))


def test_a_sweep_that_loses_to_pop_gets_stronger_baselines(tmp_path, data, typed):
    untrained = {"uns": {"lr": 1e-9, "epochs": 9, "patience": 1}}
    warning = warnings(tmp_path, data, methods=untrained)["pop"]
    assert set(typed(warning["command"])["methods"]) == {"uns", "pop", "ease"}


def test_a_pick_that_loses_to_pop_is_replaced_by_one_that_does_not(tmp_path, data, typed):
    methods = {"uns": {"lr": 1e-9, "epochs": 9, "patience": 1}} | EASE
    found = warnings(tmp_path, data, methods=methods, constraints={"gini_at_5": 0.35})
    assert typed(found["pop"]["command"])["id"] == "ease-000"


@given(
    st.sampled_from(
        [
            ("dim", {"low": 4, "high": 63, "step": 4}),
            ("dim", {"low": 2, "high": 64, "log": True}),
            ("dim", [8, 16, 32]),
            ("beta", {"low": 0.1, "high": 0.9}),
            ("max_disparity", {"low": 0.01, "high": 0.6, "log": True}),
            ("layers", [2, 3, 4]),
            ("gamma", {"low": 0.0, "high": 1.0}),
            ("gamma", {"low": 0.05, "high": 0.2, "step": 0.05}),
            ("l2", {"low": 1e-3, "high": 0.5, "log": True}),
        ]
    ),
    st.sampled_from([-1e9, 1e9]),
)
def test_a_wider_range_is_valid_and_holds_the_old_one(entry, side):
    def space(written):
        return plan_arms(Spec(methods={"fairneg": {key: written}}))[0].space

    key, written = entry
    old = space(written)
    value = old[key].nearest(side)
    wider = wider_range(to_json_values(old[key]), key, {"method": "fairneg", key: value})
    is_at_limit = (key, value) in [("gamma", 0), ("gamma", 1), ("dim", 4)]
    if is_at_limit or key in ("beta", "max_disparity", "layers"):
        assert wider is None
    else:
        assert widens(space(wider), old) and not widens(old, space(wider))
