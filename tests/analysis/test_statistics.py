import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analysis.hypervolume import bootstrap_volume
from analysis.statistics import estimate, half_width, holm, paired_p


@given(st.integers(2, 12), st.integers(0, 999))
def test_intervals_and_paired_tests_match_scipy(count, seed):
    ours, theirs = np.random.default_rng(seed).normal(0, [[1], [3]], (2, count))
    expected = stats.ttest_rel(ours, theirs)
    assert paired_p(ours - theirs) == pytest.approx(expected.pvalue)
    assert estimate(ours - theirs)[1:] == pytest.approx(tuple(expected.confidence_interval(0.95)))


def test_one_seed_has_no_interval_and_no_test():
    assert np.isnan([*estimate([0.3])[1:], paired_p([0.3])]).all()
    assert (paired_p([0, 0]), paired_p([1, 1])) == (1, 0)


@given(st.lists(st.sampled_from([0.001, 0.01, 0.02, 0.04, 0.3, 0.9, np.nan]), max_size=8))
def test_holm_rejects_what_the_step_down_procedure_rejects(p):
    ordered = sorted((value, index) for index, value in enumerate(p) if not np.isnan(value))
    for level in (0.0101, 0.0501, 0.2001):
        rejected = set()
        for step, (value, index) in enumerate(ordered):
            if value > level / (len(ordered) - step):
                break
            rejected.add(index)
        assert set(np.flatnonzero(holm(p) <= level)) == rejected
    assert np.isnan(holm(p)).tolist() == np.isnan(p).tolist()


def test_the_bootstrap_matches_scipys():
    costs, reference = np.random.default_rng(0).normal(0, 0.1, (1, 12, 2)), np.ones(2)
    expected = stats.bootstrap(
        tuple(costs[0].T),
        lambda x, y: (1 - x.mean()) * (1 - y.mean()),
        paired=True,
        method="percentile",
        n_resamples=4000,
        random_state=1,
    ).confidence_interval
    actual = bootstrap_volume(costs, reference)
    assert (actual["low"], actual["high"]) == pytest.approx(
        tuple(expected), abs=0.1 * (expected.high - expected.low)
    )
    assert np.isnan(bootstrap_volume(costs[:, :1], reference)["low"])


@pytest.mark.parametrize("seeds", [2, 3, 5])
@pytest.mark.parametrize("user_error", [0.03, 0.5, 10])
def test_equal_configs_are_called_different_at_most_at_the_level(seeds, user_error):
    rng = np.random.default_rng(seeds)
    differences = rng.normal(size=(20_000, seeds)) + rng.normal(0, user_error, (20_000, 1))
    halves = half_width(differences.std(1, ddof=1), seeds, user_error)
    assert 0.001 < np.mean(abs(differences.mean(1)) > halves) < 0.055


@given(st.integers(1, 6), st.floats(0.01, 3), st.integers(0, 999))
def test_p_is_below_the_level_exactly_if_the_interval_excludes_zero(seeds, user_error, seed):
    differences = np.random.default_rng(seed).normal(2, 1, seeds)
    interval, p = estimate(differences, user_error), paired_p(differences, user_error)
    assert (p < 0.05) == (not interval.low <= 0 <= interval.high)
    if seeds == 1:
        assert p == pytest.approx(2 * stats.norm.sf(abs(differences[0]) / user_error), abs=1e-9)
