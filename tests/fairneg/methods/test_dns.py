from itertools import product

import numpy as np
import pytest
import torch

from fairneg import Trainer
from tests.support.datasets import dataset
from tests.support.engines import ENGINES

DATA = dataset((3, 2), [[0]], [[1, 4]])
SCORES = np.array([5.0, -2.0, 0.5, 3.0, -0.5])


def drawn_shares(engine, **settings):
    """Return how often each of the only user's unseen items, 1 to 4, is sampled."""
    shared = {"method": "dns", "dim": 1, "ks": 2, "negatives": 256, "device": "cpu"}
    method = Trainer(DATA, shared | settings | {"engine": engine}).method
    method.model.table.data.copy_(torch.tensor([1.0, *SCORES])[:, None])
    drawn = np.concatenate([method.engine.sample(method.negatives(), s)[:, 2] for s in range(16)])
    return np.bincount(drawn, minlength=5)[1:] / len(drawn)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("tau", [0.2, 1.0])
def test_softmax_is_over_sigmoid_scores(engine, tau):
    weights = np.exp(1 / (1 + np.exp(-SCORES[1:])) / tau)
    assert drawn_shares(engine, tau=tau) == pytest.approx(weights / weights.sum(), abs=0.03)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("n", [1, 3])
def test_best_of_n_matches_an_enumeration_of_the_draws(engine, n):
    winners = [max(draws, key=SCORES.__getitem__) for draws in product(range(1, 5), repeat=n)]
    shares = drawn_shares(engine, sampler="best_of_n", candidates=n)
    assert shares == pytest.approx(np.bincount(winners)[1:] / len(winners), abs=0.03)
