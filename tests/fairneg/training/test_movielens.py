"""The paper's main finding on the real data."""

from statistics import mean

import pytest

import fairneg


@pytest.mark.slow
@pytest.mark.parametrize(("method", "low", "high"), [("uns", 0.28, 0.38), ("fairneg", 0, 0.06)])
def test_disparity_and_utility_at_the_defaults(real_data, monkeypatch, method, low, high):
    monkeypatch.setenv("FAIRNEG_DATA", str(real_data))
    data = fairneg.load_data("ml1m-2")
    runs = [fairneg.train(data, method=method, backbone="mf", seed=seed) for seed in range(3)]
    assert low <= mean(run.test["recall_disp_at_20"] for run in runs) <= high
    assert mean(run.test["ndcg_at_20"] for run in runs) >= 0.33
