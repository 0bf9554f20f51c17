"""Intervals and verdicts with and without per-user results, and the pick's regard for noise."""

import numpy as np
import pytest
from scipy import stats

from analysis import confirmed_means, paired_tests, pick_config, summarise_configs
from analysis.report.words import interval_scope
from fairneg.errors import InputError
from fairneg.metrics.sampling_error import RESAMPLES, SamplingError
from tests.support.frames import KEYS, frame

NDCG, DISPARITY = KEYS
SHARED, *OWN = np.random.default_rng(0).normal(size=(4, RESAMPLES))


def with_errors(runs, deviations):
    """Give each config's confirm runs these deviations, for both metrics."""
    texts = {c: SamplingError.of(dict.fromkeys(KEYS, d)).to_text() for c, d in deviations.items()}
    runs["sampling_error"] = runs["config"].map(texts).where(runs["stage"] == "confirm")
    return runs


def by_id(runs):
    return {summary["id"]: summary for summary in summarise_configs(runs)}


def test_an_interval_adds_the_users_error_to_students_interval():
    runs = frame(
        {"uns-0": (0.3, 0.3), "ease-0": (0.4, 0.011), "fair-0": (0.3, 0.1)}, confirm_seeds=3
    )
    summaries = by_id(with_errors(runs, {"uns-0": 0.01 * SHARED, "ease-0": 0.01 * SHARED}))
    users = stats.norm.ppf(0.975) * 0.01 * SHARED.std(ddof=1)
    for config, by_users, covers in [
        ("uns-0", users, ["seeds", "users"]),
        ("ease-0", users, ["users"]),
        ("fair-0", 0, ["seeds"]),
    ]:
        values = runs.loc[runs["config"] == config, f"test_{NDCG}"].dropna()
        by_seeds = stats.t.ppf(0.975, 2) * stats.sem(values) if len(values) > 1 else 0
        ends = values.mean() + np.hypot(by_seeds, by_users) * np.array([-1, 1])
        assert summaries[config]["test_interval"][NDCG] == pytest.approx(ends, abs=1e-5)
        assert summaries[config]["interval_covers"] == covers
    assert summaries["ease-0"]["test_interval"][DISPARITY][0] == 0
    assert "seeds only" in interval_scope([summaries["fair-0"]])
    assert set(confirmed_means(runs)["covers"]) == {"seeds and users", "users", "seeds"}


def test_only_the_error_that_two_configs_do_not_share_counts_against_their_difference():
    def verdict(own):
        runs = frame({"ease-0": (0.32, 0.1), "pop-0": (0.3, 0.1)}, noise=1e-6)
        errors = {"ease-0": 0.05 * SHARED + own * OWN[0], "pop-0": 0.05 * SHARED}
        return paired_tests(with_errors(runs, errors), "ease-0").iloc[0]["verdict"]

    assert (verdict(0.002), verdict(0.02)) == ("better", "not shown to differ")


def test_one_seed_of_a_random_method_gets_an_interval_but_no_test():
    runs = frame({"fair-0": (0.4, 0.1), "uns-0": (0.3, 0.3)}, confirm_seeds=1)
    runs = with_errors(runs, {"fair-0": 0.001 * OWN[0], "uns-0": 0.001 * OWN[1]})
    assert by_id(runs)["fair-0"]["interval_covers"] == ["users"]
    assert set(paired_tests(runs, "fair-0")["verdict"]) == {"no test"}


@pytest.fixture
def noisy():
    means = {"fair-0": (0.345, 0.002), "fair-1": (0.346, 0.03), "fair-2": (0.348, 0.12)}
    runs = frame(means | {"fair-3": (0.30, 0.001), "uns-0": (0.35, 0.3)}, noise=0)
    runs["valid_recall_avg_at_5"] = 0.3
    assert pick_config(runs)["id"] == "fair-0"
    runs.attrs["sweeps"]["s"]["validation"] = {"groups": {"a": 1000, "b": 500}}
    runs.attrs["sweeps"]["s"]["data"] = {"groups": ["a", "b"]}
    return runs


def test_the_pick_pays_no_utility_for_a_difference_below_the_noise_level(noisy):
    for limits in ({}, {"max_utility_loss": 0.05}):
        pick = pick_config(noisy, **limits)
        assert pick["id"] == "fair-1" and "sampling noise" in pick["reason"]
    assert pick["noise_level"][DISPARITY] == pytest.approx(0.0418, abs=1e-4)


def test_a_limit_below_the_noise_level_is_still_met(noisy):
    assert pick_config(noisy, max_disparity=0.01)["id"] == "fair-0"
    assert pick_config(noisy, 0.05, limits={DISPARITY: 0.01})["id"] == "fair-0"
    noisy.attrs["sweeps"]["s"]["spec"]["constraints"] = {DISPARITY: 0.0015}
    assert pick_config(noisy)["id"] == "fair-3"


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"user_gap_at_5": 0.1}, "`users`"),
        ({"ndcg_at_7": 0.1}, "`ks`"),
        ({"ndgc_at_5": 0.1}, "ndcg_at_5"),
        ({NDCG: float("nan")}, "0 or more"),
    ],
)
def test_a_wrong_limit_names_its_fix(noisy, limits, words):
    with pytest.raises(InputError, match=words):
        pick_config(noisy, limits=limits)
