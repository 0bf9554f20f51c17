"""A re-ranked run reports what its saved model serves, and what new data would show."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fairneg import (
    FairNegError,
    InputError,
    Trainer,
    load_data,
    load_model,
    plugins,
    save_model,
    train,
)
from fairneg.data.preprocessing.split import resplit
from tests.support.datasets import biased_dataset, interactions, item_sets, with_user_groups
from tests.support.engines import ENGINES, advance
from tests.support.own_methods import LOGITS
from tests.support.saved_lists import served_metrics

DATA = with_user_groups(biased_dataset(group_sizes=(24, 20, 16)))
SMALL = {"ks": [8, 3, 12], "device": "cpu"}
METHODS = {
    "ease": {"l2": 3, "user_power": 0.25, "item_power": 0.25},
    "ials": {"dim": 4, "l2": 20, "confidence": 5, "epochs": 3},
    "uns": {"dim": 4, "lr": 0.05, "epochs": 8},
    "pop": {},
    "blend": {"dim": 4, "lr": 0.05, "epochs": 4},
}


def settings_of(method, **more):
    return SMALL | {"method": method} | METHODS[method] | more


def outcome(reranking):
    return reranking.to_dict(DATA.group_names), reranking.valid, reranking.test


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mask_valid", [False, True])
def test_the_saved_models_lists_give_the_reported_test_metrics(method, engine, mask_valid):
    result = train(DATA, settings_of(method), engine=engine, mask_valid=mask_valid, rerank=0.1)
    assert served_metrics(result, "test") == pytest.approx(result.test, abs=1e-9)
    fitted = served_metrics(result, "valid")["recall_disp_at_8"]
    assert fitted <= 0.1 < result.history[result.best_epoch - 1]["recall_disp_at_8"]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_users_own_sampler_and_backbone_rerank(engine, monkeypatch):
    monkeypatch.setattr(plugins, "_sources", {})
    own = {"method": "mine:Tempered", "power": 1, "backbone": "mine:Cosine", "rerank": 0.02}
    with plugins.searching(Path(__file__).parents[3] / "examples" / "own_method"):
        result = train(DATA, settings_of("uns") | own, engine=engine.replace("fused", "auto"))
    assert served_metrics(result, "test") == pytest.approx(result.test, abs=1e-9)
    assert served_metrics(result, "valid")["recall_disp_at_8"] <= 0.02


def test_the_manifest_holds_the_weights_that_the_scores_carry(tmp_path):
    result = train(DATA, settings_of("pop"), rerank=0.1)
    stored = save_model(result, tmp_path / "weighted")["reranking"]
    assert stored == json.loads(json.dumps(result.to_dict()))["reranking"]
    assert save_model(replace(result, reranking=None), tmp_path / "plain")["reranking"] is None
    weighted, plain = (
        load_model(tmp_path / name).recommend("u0", 60, "none").set_index("item").score
        for name in ("weighted", "plain")
    )
    for item, group in zip(DATA.item_ids, DATA.item_groups, strict=True):
        multiplier, offset = (stored[key][f"g{group}"] for key in ("multipliers", "offsets"))
        assert weighted[item] == pytest.approx(plain[item] * multiplier + offset)


@pytest.mark.parametrize("method", ["ease", "uns"])
@pytest.mark.parametrize("parity", ["recall", "exposure"])
def test_each_of_several_bounds_equals_a_run_with_that_bound(method, parity):
    settings, bounds = settings_of(method, rerank_for=parity, epochs=3), [0.2, 0, 5, 0.05, 0.2]
    trainer = advance(Trainer(DATA, settings, seed=2))
    singles = [outcome(train(DATA, settings, rerank=b, seed=2).reranking) for b in bounds]
    assert [outcome(each) for each in trainer.rerank(bounds)] == singles
    assert [outcome(each) for each in trainer.rerank([0.11, 0.05, 0])[1:]] == singles[3:0:-2]
    assert trainer.result().reranking is None


def test_reranking_between_epochs_changes_no_training():
    settings = settings_of("uns", epochs=3)
    trainer = advance(Trainer(DATA, settings), 1)
    trainer.rerank([0]), trainer.reranked_ndcg(0)
    assert advance(trainer).result().test == train(DATA, settings).test


@pytest.mark.parametrize("method", ["ease", "uns"])
def test_the_test_split_changes_no_weight_and_no_validation_metric(method):
    other = replace(DATA, test=interactions(item_sets(DATA.test)[::-1]))
    first, second, third = (
        outcome(train(data, settings_of(method), rerank=0.05, mask_valid=True).reranking)
        for data in (DATA, other, DATA.without_test())
    )
    assert first[:2] == second[:2] == third[:2]
    assert first[2] != second[2] and third[2] is None


@pytest.mark.slow
@pytest.mark.parametrize("group_sizes", [(24, 16), (14, 10, 8, 8)])
def test_validation_metrics_predict_the_test_split_and_the_fitted_disparity_does_not(group_sizes):
    runs = [
        train(biased_dataset.__wrapped__(seed, 400, group_sizes), method=LOGITS, ks=8, rerank=0)
        for seed in range(60)
    ]
    for key in ("recall_disp_at_8", "recall_min_at_8", "ndcg_at_8"):
        errors = np.array([run.valid[key] - run.test[key] for run in runs])
        assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(runs)), key
    test = np.mean([run.test["recall_disp_at_8"] for run in runs])
    assert np.mean([run.valid["recall_disp_at_8"] for run in runs]) == pytest.approx(test, rel=0.25)
    assert np.mean([run.reranking.fitted_disparity for run in runs]) < test / 4


@pytest.mark.parametrize("bound", [-0.1, float("nan"), float("inf"), True, "low", [0.1]])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises(InputError, match=r"^rerank: "):
        Trainer(DATA, settings_of("pop", rerank=bound))
    with pytest.raises(InputError, match="A bound should be a number of 0 or more"):
        advance(Trainer(DATA, settings_of("pop"))).rerank([0.1, bound])


def test_a_wrong_call_is_explained():
    with pytest.raises(InputError, match="rerank_for: should be 'recall', 'exposure', "):
        Trainer(DATA, settings_of("pop", rerank_for="ndcg"))
    trainer = Trainer(DATA, settings_of("pop"))
    with pytest.raises(FairNegError, match="call step"):
        trainer.rerank([0.1])
    with pytest.raises(InputError, match="should be a list"):
        advance(trainer).rerank(0.1)


def test_bounds_may_be_any_collection_of_numbers():
    trainer = advance(Trainer(DATA, settings_of("pop")))
    expected = json.dumps([outcome(each) for each in trainer.rerank([0.0, 0.25])])
    for bounds in (np.array([0, 0.25], np.float32), iter([0, 0.25])):
        assert json.dumps([outcome(each) for each in trainer.rerank(bounds)]) == expected
    assert trainer.rerank([]) == []


def test_the_interval_of_exposure_allows_for_the_noise_of_the_weights():
    data, key = load_data("demo"), "exposure_disp_at_20"
    runs = [train(resplit(data, n), method="ease", ks=20, rerank=0) for n in range(10)]
    spread = np.std([run.test[key] for run in runs], ddof=1)
    stated = np.mean([run.test_error.standard_errors[key] for run in runs])
    assert 0.7 * spread < stated < 3 * spread
