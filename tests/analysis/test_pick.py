"""Config selection, comparisons, hypervolume and importance, on synthetic metrics."""

import numpy as np
import pytest
from scipy import stats

import analysis
from analysis.runs import combine
from fairneg.errors import InputError
from tests.support.frames import KEYS, frame

CONFIGS = {
    "uns-0": (0.35, 0.32),
    "uns-1": (0.40, 0.33),
    "reg-0": (0.34, 0.14),
    "reg-1": (0.20, 0.30),
    "fair-0": (0.395, 0.20),
    "fair-1": (0.385, 0.05),
    "fair-2": (0.30, 0.02),
}
RUNS = frame(CONFIGS)
# The public functions that take runs. `analysis.runs` is a module.
ANALYSES = [
    n
    for n in analysis.__all__
    if n.islower() and n != "runs" and not n.startswith(("load_", "read_", "write_"))
]


def on_test(config, key):
    return RUNS.loc[(RUNS["config"] == config) & (RUNS["stage"] == "confirm"), f"test_{key}"]


@pytest.mark.parametrize(
    ("limits", "expected", "qualifies"),
    [
        ({}, "fair-1", True),
        ({"max_utility_loss": 0.02}, "fair-0", True),
        ({"max_utility_loss": 0}, "uns-1", True),
        ({"max_utility_loss": 0.5}, "fair-2", True),
        ({"max_disparity": 0.25}, "fair-0", True),
        ({"max_disparity": 0.01}, "fair-2", False),
        ({"max_disparity": 0}, "fair-2", False),
        ({"max_disparity": 0.25, "max_utility_loss": 0.05}, "fair-1", True),
        ({"max_disparity": 0.06, "max_utility_loss": 0.01}, "fair-1", False),
    ],
)
def test_a_pick_follows_its_rule_whatever_the_test_split_says(limits, expected, qualifies):
    scrambled = RUNS.copy()
    confirm = scrambled["stage"] == "confirm"
    for column in [c for c in RUNS if c.startswith(("test_", "valid_"))]:
        scrambled.loc[confirm, column] = np.random.default_rng(1).random(confirm.sum())
    for runs in (RUNS, scrambled):
        summary = analysis.pick_config(runs, **limits)
        assert (summary["id"], summary["qualifies"]) == (expected, qualifies)
        assert ("no config has" in summary["reason"]) != qualifies


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_utility_loss": 2}, "0.02 for 2%"),
        ({"max_disparity": float("nan")}, "0 or more"),
        ({"max_utility_loss": 0.1}, "measured against `uns`.*`reference='best'`"),
        ({"reference": "bets"}, "Did you mean 'best'"),
        ({"objectives": ["ndcg_at_9"]}, "did not record"),
    ],
)
def test_a_pick_that_cannot_be_made_is_refused(limits, message):
    with pytest.raises(InputError, match=message):
        analysis.pick_config(frame({"fair-0": (0.3, 0.1)}), **limits)


def test_the_pick_is_tested_against_each_tuned_baseline_as_scipy_would():
    tests = analysis.paired_tests(RUNS.sample(frac=1, random_state=0))
    assert set(tests["baseline"]) == {"uns-1", "reg-0"} and len(tests) == 4
    for test in tests.itertuples():
        expected = stats.ttest_rel(
            on_test("fair-1", test.metric), on_test(test.baseline, test.metric)
        )
        assert (test.p, test.low) == pytest.approx(
            (expected.pvalue, expected.confidence_interval().low)
        )
    assert tests["p_holm"].min() == pytest.approx(4 * tests["p"].min())
    verdicts = tests.set_index(["baseline", "metric"])["verdict"]
    assert verdicts["uns-1"].to_dict() == dict(zip(KEYS, ["worse", "better"], strict=True))


def test_means_come_from_the_confirm_stage_and_a_failed_seed_withholds_them():
    means = analysis.confirmed_means(RUNS).set_index(["config", "metric"])
    row = means.loc["fair-1", KEYS[0]]
    assert row["mean"] == pytest.approx(on_test("fair-1", KEYS[0]).mean())
    assert row["gap"] == pytest.approx(row["mean"] - 0.385)
    runs = RUNS.copy()
    runs.loc[(runs["config"] == "uns-1") & (runs["seed"] == 100), "state"] = "failed"
    assert "uns-1" not in {*analysis.confirmed_means(runs)["config"]}
    assert set(analysis.paired_tests(runs)["baseline"]) == {"reg-0"}
    assert len(analysis.hypervolumes(runs).query("split == 'test'")) == 2


def test_a_baseline_is_dominated_only_if_its_whole_front_is():
    table = analysis.dominated_baselines(RUNS)
    for split in ("valid", "test"):
        assert table.loc[table[split].eq(True), ["config", "baseline"]].values.tolist() == [
            ["fair-1", "reg"]
        ]
    assert set(analysis.dominated_baselines(frame(CONFIGS, confirm_seeds=0))["test"]) == {None}


def test_methods_share_one_reference_point():
    table = analysis.hypervolumes(RUNS)
    assert list(table.attrs["reference"].values()) == pytest.approx([0.29, 0.361])
    valid = table[table["split"] == "valid"].set_index("method")
    assert valid.loc["reg", "hypervolume"] == pytest.approx(0.05 * 0.221)
    assert (valid["low"] < valid["hypervolume"]).all() and (
        valid["hypervolume"] < valid["high"]
    ).all()
    progress = analysis.hypervolume_by_trial(RUNS).groupby("method").last()
    assert progress["hypervolume"].to_dict() == pytest.approx(valid["hypervolume"].to_dict())
    assert progress.loc["fair", ["trials", "epochs"]].tolist() == [3, 60]


@pytest.mark.parametrize("other", [{"data": "g"}, {"mask_valid": True}, {"refit_for_test": True}])
@pytest.mark.parametrize("name", ANALYSES)
def test_other_data_or_masking_is_never_pooled(name, other):
    runs = combine([RUNS, frame(CONFIGS, name="t", **other)])
    with pytest.raises(InputError, match="never pooled"):
        getattr(analysis, name)({"both": runs} if name == "compare_methods" else runs)


def test_methods_are_compared_only_over_named_data_sets():
    with pytest.raises(InputError, match="by data set"):
        analysis.compare_methods(RUNS)


def test_two_searches_of_one_method_stay_apart():
    runs = combine([RUNS, frame({"fair-1": (0.5, 0.01)}, name="t")])
    assert set(runs["method"]) == {"uns", "reg", "fair (s)", "fair (t)"}
    assert analysis.pick_config(runs, max_utility_loss=0)["id"] == "t/fair-1"


def test_importance_finds_the_hyperparameter_that_drives_each_objective():
    points = np.random.default_rng(0).random((40, 3))
    params = {
        f"fair-{n}": {"lr": 10 ** (-4 * a), "kind": "xy"[int(b > 0.5)], "idle": c}
        for n, (a, b, c) in enumerate(points)
    }
    means = {f"fair-{n}": (a, float(b > 0.5)) for n, (a, b, _) in enumerate(points)}
    table = analysis.importances(frame(means, confirm_seeds=0, params=params))
    leading = table[table["share"] > 0.9]
    assert dict(zip(leading["metric"], leading["setting"], strict=True)) == {
        "ndcg_at_5": "lr",
        "recall_disp_at_5": "kind",
    }


@pytest.mark.parametrize(
    ("bounds", "expected", "qualifies"),
    [
        ({KEYS[1]: 0.03}, "fair-2", True),
        ({KEYS[0]: 0.39}, "fair-0", True),
        ({KEYS[0]: 0.5}, "uns-1", False),
    ],
)
def test_the_default_pick_meets_the_specs_constraints(bounds, expected, qualifies):
    runs = frame(CONFIGS)
    runs.attrs["sweeps"]["s"]["spec"]["constraints"] = bounds
    summary = analysis.pick_config(runs)
    assert (summary["id"], summary["qualifies"]) == (expected, qualifies)
