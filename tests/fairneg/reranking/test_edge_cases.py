"""Whatever the data and the scores, re-ranking reports finite metrics that are true."""

import json
from math import sqrt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg import Trainer, train
from fairneg.reranking import tallies
from tests.support.datasets import (
    biased_dataset,
    dataset,
    item_sets,
    random_dataset,
    with_scores,
)
from tests.support.engines import ENGINES, advance
from tests.support.own_methods import LOGITS, PROBABILITIES, UNDECLARED
from tests.support.saved_lists import served_metrics

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize("engine", ENGINES),
]
SCORES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "ties": lambda rng, shape: rng.integers(-1, 2, shape),
    "negative": lambda rng, shape: -rng.random(shape),
    "zero": lambda rng, shape: np.zeros(shape),
    "constant": lambda rng, shape: np.ones(shape),
    "mostly zero": lambda rng, shape: rng.random(shape) * (rng.random(shape) < 0.1),
    # An offset 1e16 times the gap between two scores would make them tie in a saved model.
    "wide": lambda rng, shape: 10 ** rng.uniform(-5, 5, shape),
}


@st.composite
def awkward_data(draw, users):
    """Tiny data, plus users who know nothing, the whole first group, and every item."""
    seed, sizes = (
        draw(st.integers(0, 999)),
        draw(st.lists(st.integers(1, 6), min_size=2, max_size=4)),
    )
    data, n = random_dataset(seed, draw(users), sizes), sum(sizes)
    extra = [range(0), range(sizes[0]), range(n)], [[0], [n - 1], []], [[n - 1], [], []]
    count = draw(st.sampled_from([0, 3]))
    splits = zip(data.splits.values(), extra, strict=True)
    data = dataset(sizes, *(item_sets(split) + rows[:count] for split, rows in splits))
    scores = SCORES[draw(st.sampled_from(list(SCORES)))]
    return with_scores(data, scores(np.random.default_rng(seed), (data.n_users, n)))


def assert_true_and_finite(result):
    json.dumps(result.to_dict(), allow_nan=False)
    assert result.valid.keys() == result.test.keys()
    for key, value in result.valid.items():
        is_disparity = "disp" in key or "rsp" in key
        highest = sqrt(result.data.n_groups - 1) if is_disparity else 1
        highest = result.data.n_items if key.startswith("exposure_at") else highest
        assert 0 <= value <= highest + 1e-9, key
    assert served_metrics(result, "test") == pytest.approx(result.test, abs=1e-9)


@pytest.mark.parametrize("users", [st.integers(2, 4), st.integers(5, 120)], ids=["few", "many"])
@given(
    more=st.data(),
    method=st.sampled_from([LOGITS, PROBABILITIES, UNDECLARED]),
    parity=st.sampled_from(["recall", "exposure"]),
    bound=st.sampled_from([0, 0.1, 0.5, 10]),
)
def test_awkward_data_and_scores(engine, users, more, method, parity, bound):
    data = more.draw(awkward_data(users))
    ks = more.draw(st.lists(st.integers(1, data.n_items), min_size=1, max_size=2, unique=True))
    result = train(data, method=method, engine=engine, ks=ks, rerank=bound, rerank_for=parity)
    assert_true_and_finite(result)
    key, reranking = f"{parity}_disp_at_{ks[0]}", result.reranking
    fitted = served_metrics(result, "valid")[key]
    assert reranking.fitted_disparity == pytest.approx(fitted, abs=1e-9)
    assert fitted <= max(bound, result.history[0][key]) + 1e-9, "worse than without weights"
    assert reranking.reached or (fitted > bound and "not_reached" in reranking.warnings())


def test_weights_are_fitted_to_the_eval_users_and_tested_on_all(engine):
    settings = {"method": LOGITS, "engine": engine, "ks": 10, "rerank": 0.1, "eval_users": 300}
    trainer = advance(Trainer(biased_dataset(), settings))
    result = trainer.result()
    assert_true_and_finite(result)
    fitted = served_metrics(result, "valid", set(trainer.validate.users))["recall_disp_at_10"]
    assert result.reranking.fitted_disparity == pytest.approx(fitted) and fitted <= 0.1


@pytest.mark.parametrize("cells", [1, 2_500, 20_000])
def test_more_users_than_one_chunk_holds(engine, cells, monkeypatch):
    data, settings = biased_dataset(), {"method": LOGITS, "engine": engine, "ks": [10, 60]}
    whole = train(data, settings, rerank=0.1)
    monkeypatch.setattr(tallies, "_MAX_CELLS", cells)
    result = train(data, settings, rerank=0.1)
    assert_true_and_finite(result)
    assert result.reranking.fitted_disparity != whole.reranking.fitted_disparity
    # Lists of the whole catalogue are the same under any weights, if each user counts once.
    for key in ("precision_at_60", "recall_at_60", "recall_at_60/g1", "gini_at_60"):
        assert result.valid[key] == pytest.approx(result.history[0][key], abs=1e-9)
    served = served_metrics(result, "valid")
    assert result.valid["ndcg_at_10"] == pytest.approx(served["ndcg_at_10"], abs=0.01)
