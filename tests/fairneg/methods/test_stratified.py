"""Our extensions: the stratified sampler, and the update of p towards `max_disparity`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from fairneg import Trainer
from tests.support.datasets import random_dataset
from tests.support.engines import ENGINES, randomise

DATA = random_dataset(3, 30, (10, 6, 4))
SMALL = {"method": "stratified", "dim": 6, "ks": 4, "device": "cpu"}
ITEM_SHARES = np.array([0.5, 0.3, 0.2])


@pytest.mark.parametrize("engine", ENGINES)
def test_group_from_p_then_item_from_the_softmax(engine):
    method = Trainer(DATA, SMALL | {"engine": engine, "negatives": 200, "tau": 0.3}).method
    randomise(method.model)
    method.p = np.array([0.2, 0.3, 0.5])
    triples = method.engine.sample(method.negatives(), 0).numpy()
    users, items = (table.double().numpy() for table in method.embeddings())
    weights = np.exp(1 / (1 + np.exp(-items @ users[0])) / 0.3)
    weights[DATA.train.items[DATA.train.users == 0]] = 0
    unseen = weights > 0
    groups = DATA.item_groups[unseen]
    expected = weights[unseen] / np.bincount(groups, weights[unseen])[groups] * method.p[groups]
    drawn = np.bincount(triples[triples[:, 0] == 0, 2], minlength=DATA.n_items)
    assert not drawn[~unseen].any()
    assert chisquare(drawn[unseen], expected / expected.sum() * drawn.sum()).pvalue > 1e-3


def converge(limit, advantage, gamma):
    """Update p against a toy recommender, in which a group's recall falls as its negatives rise."""
    method = Trainer(DATA, SMALL | {"max_disparity": limit, "gamma": gamma}).method
    for _ in range(400):
        recalls = 0.1 * np.array(advantage) * (ITEM_SHARES / method.p) ** 0.7
        keys = (f"recall_at_4/{group}" for group in DATA.group_names)
        method.adapt(dict(zip(keys, recalls, strict=True)))
    return recalls.std() / recalls.mean(), method.p


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.4), st.permutations([1.0, 1.5, 4.0]), st.floats(0, 0.5))
def test_disparity_converges_just_below_the_limit(limit, advantage, gamma):
    disparity, _ = converge(limit, advantage, gamma)
    assert disparity == pytest.approx(max(limit - 0.02, 0), abs=0.003)


def test_p_returns_to_the_catalogue_shares_under_a_loose_limit():
    _, p = converge(0.5, [1.0, 1.1, 1.2], 0.1)
    assert p == pytest.approx(ITEM_SHARES)
