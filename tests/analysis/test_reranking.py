"""Re-ranked points and deterministic methods in the analysis, on synthetic metrics."""

import io
import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import analysis
from analysis.report import answers
from analysis.report.findings import Findings
from analysis.runs import combine
from sweeps.cli.front import print_front
from sweeps.progress.display import Display
from tests.support.frames import KEYS, frame
from tests.support.sweeps import undominated

NDCG, DISP = KEYS
CONFIGS = {
    "uns-0": (0.37, 0.32),
    "uns-0@0": (0.33, 0.02),
    "uns-0@0.1": (0.375, 0.11),
    "uns-0@0.5": (0.37, 0.32),
    "ease-0": (0.42, 0.33),
    "ease-0@0": (0.40, 0.03),
    "ease-0@0.01": (0.40, 0.03),
    "ease-0@0.1": (0.405, 0.10),
    "fair-0": (0.38, 0.04),
    "fair-0@0": (0.37, 0.01),
}
RUNS = frame(CONFIGS)


def on_test(config, key):
    return RUNS.loc[(RUNS["config"] == config) & (RUNS["stage"] == "confirm"), f"test_{key}"]


def by_id(runs):
    return {summary["id"]: summary for summary in analysis.summarise_configs(runs)}


def findings_of(runs):
    return Findings([SimpleNamespace(manifest={"data": {}}, folder=None)], runs)


VALUE = st.integers(1, 5).map(lambda tenths: tenths / 10)


@given(st.fixed_dictionaries(dict.fromkeys(CONFIGS, st.tuples(VALUE, VALUE))))
def test_fronts_references_and_rivals_equal_brute_force(means):
    runs = frame(means, seeds=1, confirm_seeds=0)
    summaries = by_id(runs)
    for config, summary in summaries.items():
        peers = [c for c in means if (c[:3], "@" in c) == (config[:3], "@" in config)]
        front = undominated([(-means[c][0], means[c][1]) for c in peers])
        assert summary["on_method_front"] == front[peers.index(config)]
    best = analysis.pick_config(runs)["references"]["best"]["id"]
    assert "@" not in best and means[best][0] == max(means[c][0] for c in means if "@" not in c)
    for row in analysis.reranking_tests(runs).itertuples():
        methods = ("uns",) if row.against == "uns" else ("uns", "ease")
        pool = [means[c] for c in means if "@" in c and c.startswith(methods)]
        limit = max(means["fair-0"][1], min(disparity for _, disparity in pool))
        assert means[row.baseline][0] == max(u for u, disparity in pool if disparity <= limit)
        assert means[row.baseline][1] <= limit and row.as_fair == (limit == means["fair-0"][1])


def test_identical_points_stay_listed_but_count_once():
    summaries = by_id(RUNS)
    repeats = {config: s["same_as"] for config, s in summaries.items() if s["same_as"]}
    assert repeats == {"uns-0@0.5": "uns-0", "ease-0@0.01": "ease-0@0"}
    point = summaries["ease-0@0.01"]
    assert (point["method"], point["variant"]) == ("ease", "ease + rerank")
    assert point["trained_config"] == "ease-0" and point["on_front"]
    pick = analysis.pick_config(RUNS)
    assert (pick["id"], pick["reason"]) == ("ease-0@0", "the knee of a Pareto front of 4 configs")


def test_a_reranked_model_is_never_a_reference():
    runs = combine([RUNS, frame({"uns-9": (0.5, 0.1)}, name="t", rerank=0.1)])
    found = analysis.pick_config(runs)["references"]
    assert {name: each["id"] for name, each in found.items()} == {
        "uns": "s/uns-0",
        "best": "s/ease-0",
    }


def test_the_price_of_fairness_is_stated_against_the_best_unfair_model():
    assert analysis.pick_config(RUNS, 0.02)["id"] == "fair-0@0"
    assert analysis.pick_config(RUNS, 0.04, reference="best")["id"] == "ease-0@0.1"
    change = on_test("ease-0@0", NDCG).mean() / on_test("ease-0", NDCG).mean() - 1
    assert analysis.pick_config(RUNS)["references"]["best"]["change"]["test"][
        NDCG
    ] == pytest.approx(change)
    text = answers.answer(findings_of(RUNS))
    best, _, uns = text.partition("accurate trained model (ease-0)")[2].partition("plain BPR")
    assert f"(NDCG@5) is {-change:.1%} lower, on test" in best and "higher (significant)" in uns
    assert "deterministic" in text and "one seed" not in text


def test_a_deterministic_value_stands_against_each_seed():
    tests = analysis.paired_tests(RUNS, "ease-0@0").set_index(["baseline", "metric"])
    expected = stats.ttest_1samp(on_test("uns-0", NDCG), on_test("ease-0@0", NDCG).item())
    assert tests.loc[("uns-0", NDCG), ["seeds", "p"]].tolist() == pytest.approx(
        [5, expected.pvalue]
    )
    assert set(tests.loc["ease-0", "verdict"]) == {"no test"}
    assert tests["p_holm"].min() == pytest.approx(tests["p"].count() * tests["p"].min())


def test_fair_training_is_tested_against_reranking_as_scipy_would():
    tests = analysis.reranking_tests(RUNS).set_index(["against", "metric"])
    assert tests["baseline"].tolist() == ["uns-0@0"] * 2 + ["ease-0@0"] * 2
    expected = stats.ttest_rel(on_test("fair-0", NDCG), on_test("uns-0@0", NDCG))
    assert tests.loc[("uns", NDCG), "p"] == pytest.approx(expected.pvalue)
    only_uns = analysis.reranking_tests(RUNS[RUNS["method"] != "ease"])
    assert len(only_uns) == 4 and only_uns["p_holm"].min() == pytest.approx(2 * only_uns["p"].min())


@pytest.mark.parametrize(
    ("point", "seeds", "words"),
    [
        ((0.30, 0.10), 5, "Yes: fair beats re-ranked uns on NDCG@5."),
        ((0.40, 0.10), 5, "No: fair loses to re-ranked uns on NDCG@5."),
        ((0.35, 0.10), 5, "Not shown: fair is not shown to differ"),
        ((0.40, 0.20), 5, "but worse on NDCG@5 (re-ranked uns cannot get as fair"),
        ((0.352, 0.20), 3, "In part: fair is fairer than"),
        ((0.30, 0.10), 0, "Not tested"),
    ],
)
def test_the_answer_on_reranking_follows_the_tests(point, seeds, words):
    configs = {"uns-0": (0.4, 0.3), "uns-0@0.1": point, "fair-0": (0.35, 0.1)}
    assert words in answers.reranking_answer(findings_of(frame(configs, confirm_seeds=seeds)))


def test_without_points_there_is_no_such_answer():
    runs = RUNS[~RUNS["config"].str.contains("@")]
    assert answers.reranking_answer(findings_of(runs)) is None
    earlier = runs.drop(columns=["trained_config", "is_deterministic"])
    assert analysis.pick_config(earlier)["id"] == analysis.pick_config(runs)["id"]


def test_points_have_their_own_volume_but_cost_no_trials():
    reference = {NDCG: 0.3, DISP: 0.4}
    valid = analysis.hypervolumes(RUNS, reference=reference).query("split == 'valid'")
    volumes = dict(zip(valid["variant"], valid["hypervolume"], strict=True))
    assert volumes["ease + rerank"] == pytest.approx(0.1 * 0.37 + 0.005 * 0.3)
    progress = analysis.hypervolume_by_trial(RUNS, reference=reference).set_index("variant")
    assert progress["hypervolume"].to_dict() == pytest.approx(volumes)
    assert set(progress["trials"]) == {1} and progress.loc["uns + rerank", "epochs"] == 20


def test_a_metric_that_only_some_runs_have_is_never_a_partial_mean():
    runs = RUNS.copy()
    runs["test_gini_at_5"] = np.where(runs["seed"] == 100, 0.5, np.nan)
    means = analysis.confirmed_means(runs, ["gini_at_5"])
    assert set(means["method"]) == {"ease"} and means["gap"].isna().all()


def test_the_terminal_shows_a_few_rows_per_variant_and_all_on_request(capsys):
    points = {f"uns-0@0.1{n}": (0.34 + n / 1000, 0.03 + n / 200) for n in range(1, 9)}
    front = {"configs": analysis.summarise_configs(frame(CONFIGS | points)), "objectives": KEYS}
    front |= {"data": {"name": "d", "synthetic": False}, "failed": []}
    shown = []
    for everything in (False, True):
        print_front(front, everything)
        out = capsys.readouterr().out
        shown.append({word for word in out.split() if word in CONFIGS | points})
        assert out.startswith("3 configs and 13 re-ranked points") and "rerank=0.1" in out
    assert shown[1] == {*CONFIGS, *points} - {"uns-0@0.5", "ease-0@0.01"}
    assert len(shown[0] & {*points}) <= 1 and shown[0] >= shown[1] - {*points}


def test_the_live_front_shows_identical_points_once_and_marks_a_miss(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    front = [
        {"id": c, "params": {}, "valid": {NDCG: CONFIGS[c][0]}, "missed_bound": c.endswith("@0")}
        for c in CONFIGS
        if "ease" in c
    ]
    status = {"stage": "search", "configs": {}, "runs": 1, "runs_left": 1, "epochs": 1}
    with Display(stream := io.StringIO()) as display:
        display.show(status | {"front": front})
    shown = stream.getvalue()
    assert {*re.findall(r"ease-0[@.\d]*", shown)} == {"ease-0", "ease-0@0", "ease-0@0.1"}
    assert {*re.findall(r"(\S+) \(misses its bound", shown)} == {"ease-0@0"}
