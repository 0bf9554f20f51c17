"""The chance that a bound holds on unseen data, and the picks that follow from it."""

import numpy as np
import pytest

from analysis import pick_config, summarise_configs
from analysis.prediction import predicted_disparities
from analysis.report.answers import risk_note
from fairneg import InputError
from tests.support.frames import frame

KEY = "recall_disp_at_5"


def sweep(recalls, sizes, attributes=None):
    """Return runs in which each config has an NDCG and these recalls per group."""
    names = [f"g{n}" for n in range(len(sizes))]
    runs = frame({c: (ndcg, np.std(r) / np.mean(r)) for c, (ndcg, r) in recalls.items()})
    for n, name in enumerate(names):
        runs[f"valid_recall_at_5/{name}"] = runs["config"].map(lambda c, n=n: recalls[c][1][n])
    runs["valid_recall_avg_at_5"] = runs["config"].map(lambda c: np.mean(recalls[c][1]))
    runs.attrs["sweeps"]["s"] |= {
        "data": {"groups": names, "attributes": attributes or {}},
        "validation": {"groups": dict(zip(names, sizes, strict=True))},
    }
    return runs


def draws_of(runs, key=KEY):
    return predicted_disparities(summarise_configs(runs)[0], key, runs.attrs["sweeps"]["s"])


def test_the_predicted_quantile_covers_a_simulated_test_split():
    rng, sizes, covered = np.random.default_rng(0), np.array([300, 900, 2000]), []
    runs = sweep({"ease-0": (0.3, [0.3] * 3)}, sizes)
    (summary,) = summarise_configs(runs)
    for _ in range(300):
        truth = rng.uniform(0.15, 0.45, 3)
        valid, test = rng.binomial(sizes, truth, (2, 3)) / sizes
        summary["valid"] |= {f"recall_at_5/g{n}": each for n, each in enumerate(valid)}
        draws = predicted_disparities(summary, KEY, runs.attrs["sweeps"]["s"])
        covered.append(test.std() / test.mean() <= np.quantile(draws, 0.8))
    assert 0.74 < np.mean(covered) < 0.88


def test_two_equal_groups_have_the_half_normal_gap_of_both_splits_noise():
    draws = draws_of(sweep({"ease-0": (0.3, [0.3, 0.3])}, [1000, 1000]))
    deviation = np.sqrt(2 * 2 * 0.3 * 0.7 / 1000) / (2 * 0.3)
    assert np.quantile(draws, 0.9) == pytest.approx(1.645 * deviation, rel=0.05)


def test_several_attributes_count_by_the_worst():
    runs = sweep({"ease-0": (0.3, [0.1, 0.1, 0.2, 0.6])}, [10**6] * 4, {"a": 2, "b": 2})
    assert np.median(draws_of(runs)) == pytest.approx(0.5, abs=0.01)


def test_exposure_and_user_gaps_are_predicted_around_their_values():
    runs = sweep({"ease-0": (0.3, [0.3, 0.3])}, [100, 100])
    manifest = runs.attrs["sweeps"]["s"]
    assert draws_of(runs, "exposure_disp_at_5") is None
    manifest["data"]["user_groups"] = ["f", "m"]
    manifest["validation"] |= {"items": {"g0": 10, "g1": 30}, "split": {"users": 10**6}}
    manifest["validation"] |= {"user_groups": {"f": 10**5, "m": 10**5}}
    values = {"exposure_at_5/g0": 2.5, "exposure_at_5/g1": 0.5, "ndcg_at_5/f": 0.2}
    for key, value in (values | {"ndcg_at_5/m": 0.3}).items():
        runs[f"valid_{key}"] = value
    assert draws_of(runs, "exposure_disp_at_5").mean() == pytest.approx(1 / 1.5, abs=0.005)
    assert draws_of(runs, "user_gap_at_5").mean() == pytest.approx(0.1, abs=0.002)


LADDER = {
    "ease-0": (0.32, [0.2, 0.4]),
    "ease-0@0.09": (0.31, [0.273, 0.327]),
    "ease-0@0.04": (0.30, [0.288, 0.312]),
    "ease-0@0": (0.29, [0.3, 0.3]),
}


def test_confidence_buys_as_much_margin_as_the_groups_sizes_need():
    small, large = sweep(LADDER, [2000, 2000]), sweep(LADDER, [10**6, 10**6])
    plain = pick_config(small, max_disparity=0.1)
    assert plain["id"] == "ease-0@0.09"
    assert 0.3 < plain["risk"]["probability"] < 0.5
    assert "exceeds 0.1 is about" in risk_note(plain)
    sure = pick_config(small, max_disparity=0.1, confidence=0.9)
    assert (sure["id"], sure["qualifies"]) == ("ease-0@0.04", True)
    assert sure["valid"][KEY] == pytest.approx(0.04)
    assert sure["risk"]["upper"] <= 0.1
    assert sure["risk"]["probability"] <= 0.1
    assert pick_config(large, max_disparity=0.1, confidence=0.9)["id"] == "ease-0@0.09"
    assert pick_config(small)["risk"] is None


def test_a_bound_below_the_noise_is_not_promised_and_the_test_split_is_not_read():
    runs = sweep(LADDER, [200, 200])
    pick = pick_config(runs, max_disparity=0.05, confidence=0.9)
    assert not pick["qualifies"]
    assert pick["risk"]["upper"] > 0.15
    assert pick["id"] == "ease-0@0.09" and "within sampling noise" in pick["reason"]
    runs[f"test_{KEY}"] = 0.0
    again = pick_config(runs, max_disparity=0.05, confidence=0.9)
    assert (again["id"], again["risk"]) == (pick["id"], pick["risk"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"confidence": 0.9}, "Add `?max_disparity"),
        ({"confidence": 90, "max_disparity": 0.1}, "0.9 for 90%"),
        ({"confidence": 0.9, "max_disparity": 0.1}, "did not record"),
    ],
)
def test_a_confidence_that_cannot_apply_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        pick_config(frame({"ease-0": (0.3, 0.1)}), **options)
