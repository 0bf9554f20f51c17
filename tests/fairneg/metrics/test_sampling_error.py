"""The bootstrap over users, against users that are really repeated and really drawn again."""

import numpy as np
import pytest
import torch

from fairneg import Trainer, train
from fairneg.evaluation import Evaluator, bootstrap
from fairneg.metrics import noise_level
from fairneg.metrics.sampling_error import SamplingError
from fairneg.reranking import tallies
from fairneg.scorers import Embeddings
from fairneg.training.resolve_config import resolve
from tests.support import oracles
from tests.support.datasets import (
    biased_dataset,
    dataset,
    item_sets,
    random_dataset,
    with_scores,
    with_user_groups,
)
from tests.support.engines import CPU, ENGINES, advance


def true_model(data):
    scores = torch.tensor(data.origin["scores"]).float()
    return Embeddings(scores, torch.eye(data.n_items))


def measured(data, engine="fused"):
    config = resolve({"ks": [8, 3], "engine": engine})
    return Evaluator(config, data, "test", CPU).with_error(true_model(data))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("max_cells", [2**23, 5000])
def test_a_resample_equals_the_oracle_on_repeated_users(engine, max_cells, monkeypatch):
    monkeypatch.setattr(bootstrap, "_MAX_CELLS", max_cells)
    data = with_user_groups(biased_dataset(n_users=1200))
    metrics, error = measured(data, engine)
    users = np.flatnonzero(data.test.counts)
    assert len(users) > bootstrap.BLOCKS
    columns = data.origin["scores"], item_sets(data.train), item_sets(data.test)
    for resample in (0, 137):
        counts = bootstrap._counts()[resample, np.arange(len(users)) % bootstrap.BLOCKS]
        drawn = np.repeat(users, counts.astype(int))
        *rows, groups = (
            [each[u] for u in drawn] for each in (*columns, oracles.user_groups_of(data))
        )
        expected = oracles.metrics(*rows, data.item_groups.tolist(), 8, groups)
        for key in (key for key in expected if "/" not in key):
            deviation = error.deviations[key][resample]
            assert deviation == pytest.approx(expected[key] - metrics[key], rel=1e-3, abs=1e-7), key


def test_the_standard_error_is_the_spread_over_new_samples_of_users():
    population = biased_dataset(n_users=9000)
    splits, samples = [item_sets(split) for split in population.splits.values()], []
    for users in np.arange(9000).reshape(60, 150):
        data = dataset((36, 24), *([split[user] for user in users] for split in splits))
        samples.append(measured(with_scores(data, [population.origin["scores"][u] for u in users])))
    for key in ("ndcg_at_8", "recall_disp_at_8", "exposure_disp_at_3", "recall_at_8/g1"):
        spread = np.std([metrics[key] for metrics, _ in samples], ddof=1)
        estimated = np.mean([error.standard_errors[key] for _, error in samples])
        assert estimated == pytest.approx(spread, rel=0.25), key


def test_the_resamples_never_change():
    counts = bootstrap._counts()
    assert (counts.mean(), counts.var()) == pytest.approx((1, 1), abs=0.02)
    assert int(counts @ np.arange(bootstrap.BLOCKS) @ np.arange(len(counts))) == 10_468_343_751


def test_stored_errors_come_back_unchanged():
    _, error = measured(with_user_groups(biased_dataset()))
    again = SamplingError.from_text(error.to_text())
    assert again.standard_errors == error.standard_errors
    assert all(np.array_equal(again.deviations[k], v) for k, v in error.deviations.items())


@pytest.mark.parametrize("n_users", [2, 5])
def test_a_handful_of_users_gets_finite_intervals_within_each_metrics_range(n_users):
    result = train(random_dataset(3, n_users, (4, 2)), method="pop", ks=2)
    assert result.test_interval.keys() == result.test.keys()
    for key, (low, high) in result.test_interval.items():
        assert 0 <= low <= result.test[key] <= high < np.inf, key
    assert result.test_interval["recall_at_2"][1] <= 1


def test_reranking_in_chunks_gives_the_error_of_the_served_scores(monkeypatch):
    data = with_user_groups(biased_dataset())
    trainer = advance(Trainer(data, {"method": "uns", "dim": 4, "epochs": 3, "lr": 0.05, "ks": 8}))
    monkeypatch.setattr(tallies, "_MAX_CELLS", 4000)
    (point,) = trainer.rerank([0.02])
    scores = trainer.best.scores(torch.arange(data.n_users)).double()
    scores += torch.tensor(point.weights.offsets[data.item_groups])
    served = Embeddings(scores.float(), torch.eye(data.n_items))
    _, expected = Evaluator(trainer.config, data, "test", CPU).with_error(served)
    for key in ("ndcg_at_8", "user_gap_at_8"):
        assert point.test_error.deviations[key] == pytest.approx(expected.deviations[key], abs=1e-4)
    # The weights carry the validation split's noise into the disparity, and only there.
    fitted_to = data.valid.counts[trainer.validate.users[trainer._reranker().sample_rows]].sum()
    inflation = (1 + len(data.test.items) / fitted_to) ** 0.5
    for key in ("recall_disp_at_8", "recall_at_8/g1"):
        ratio = point.test_error.standard_errors[key] / expected.standard_errors[key]
        assert ratio == pytest.approx(inflation, rel=0.1), key


@pytest.mark.parametrize("sizes", [[900, 300], [2000, 500, 400, 150]])
def test_the_noise_level_is_the_disparity_of_equal_recalls(sizes):
    recalls = np.random.default_rng(0).binomial(sizes, 0.3, (4000, len(sizes))) / sizes
    disparities = recalls.std(1) / recalls.mean(1)
    assert noise_level(0.3, sizes) == pytest.approx(np.sqrt(np.mean(disparities**2)), rel=0.04)
