from dataclasses import replace

import pytest
import torch

from fairneg import Trainer, save_model, train
from tests.support import oracles
from tests.support.datasets import biased_dataset, item_sets
from tests.support.engines import advance
from tests.support.saved_lists import served_metrics

DATA = biased_dataset()
SMALL = {"dim": 8, "ks": 5, "epochs": 6, "batch_size": 256, "device": "cpu"}
METHODS = ["fairneg", "stratified", "ease", "sparse_ease", "ials"]


@pytest.mark.parametrize("method", ["uns", "ease"])
def test_it_is_the_chosen_epoch_on_both_splits_with_both_masked(method):
    result = train(DATA, SMALL, method=method, refit_for_test=True, seed=2)
    both = DATA.train.union(DATA.valid)
    plain = Trainer(replace(DATA, train=both), SMALL | {"method": method}, seed=2)
    scorer = advance(plain, result.best_epoch).method.current_scorer()
    scores = scorer.scores(torch.arange(DATA.n_users)).tolist()
    groups = DATA.item_groups.tolist()
    expected = oracles.metrics(scores, item_sets(both), item_sets(DATA.test), groups, 5)
    assert {key: result.test[key] for key in expected} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rerank", [None, 0.05])
def test_validation_is_unchanged_and_the_tested_model_is_saved(method, rerank, tmp_path):
    settings = SMALL | {"method": method, "rerank": rerank}
    plain, result = (train(DATA, settings, refit_for_test=each) for each in (False, True))
    assert (result.valid, result.best_epoch) == (plain.valid, plain.best_epoch)
    served = served_metrics(result, "test")
    assert {key: result.test[key] for key in served} == pytest.approx(served, abs=1e-9)
    assert save_model(result, tmp_path)["protocol"] == "refit_for_test"
    assert r"The protocol is refit\_for\_test" in (tmp_path / "MODEL_CARD.md").read_text()


def test_the_test_split_does_not_reach_the_second_fit():
    settings = SMALL | {"method": "stratified", "refit_for_test": True}
    other = replace(DATA, test=biased_dataset(seed=1).test)
    assert all(map(torch.equal, *(train(data, settings).embeddings for data in (DATA, other))))


def test_each_bound_equals_a_run_with_it_and_a_search_run_fits_once():
    settings = SMALL | {"method": "uns", "refit_for_test": True}
    (point,) = advance(Trainer(DATA, settings)).rerank([0.05])
    assert point.test == train(DATA, settings, rerank=0.05).test
    search_run = advance(Trainer(DATA.without_test(), settings))
    assert search_run.result().embeddings is search_run.best
