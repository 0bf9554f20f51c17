"""Given the same triples, the fused engine and the torch engine learn the same model."""

from functools import cache

import numpy as np
import pytest
import torch

from fairneg import FairNegError, Negatives
from fairneg.evaluation import Evaluator
from tests.support.datasets import random_dataset
from tests.support.engines import CPU, ENGINES, build_engine

pytestmark = pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
each_variant = pytest.mark.parametrize("variant", ["mf", "dense", "sparse"])


@cache
def data_for(variant):
    """LightGCN multiplies by a dense items x items matrix only where interactions are dense."""
    if variant == "dense":
        return random_dataset(0, 60, (12, 9), density=0.4)
    return random_dataset(0, 45, (50, 33), density=0.08)


def both_engines(variant, **settings):
    settings |= {"backbone": "mf" if variant == "mf" else "lightgcn"}
    torch_engine, fused = (build_engine(name, data_for(variant), **settings) for name in ENGINES)
    if variant != "mf":
        assert (fused.propagation.gram is not None) == (variant == "dense")
    return torch_engine, fused


def assert_fit_alike(torch_engine, fused, triples, atol, *penalty):
    assert fused.fit(triples, *penalty) == pytest.approx(
        torch_engine.fit(triples, *penalty), rel=1e-4
    )
    torch.testing.assert_close(fused.model.table, torch_engine.model.table, atol=atol, rtol=0)
    torch.testing.assert_close(fused.embeddings(), torch_engine.embeddings(), atol=atol, rtol=0)
    assert fused.group_bce() == pytest.approx(torch_engine.group_bce(), rel=1e-4)


@each_variant
@pytest.mark.parametrize("dim", [1, 16, 17, 60, 64, 80, 130])
def test_weights_and_metrics_at_every_width(optimizer, variant, dim):
    settings = {"optimizer": optimizer, "dim": dim, "lr": 0.01, "l2": 0.05, "ks": [3, 10]}
    engines = both_engines(variant, scale=dim**-0.25, batch_size=53, **settings)
    for epoch, sampler in enumerate(engines):
        assert_fit_alike(*engines, sampler.sample(Negatives(), epoch), 1e-4)
    expected, got = (Evaluator(e.config, e.data, "valid", CPU)(e.embeddings()) for e in engines)
    assert got == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("variant", ["dense", "sparse"])
@pytest.mark.parametrize("layers", [2, 4, 5])
def test_weights_at_other_depths_with_a_penalty(optimizer, variant, layers):
    def penalty(batch):
        return (batch.users @ batch.items.T).square().mean() + batch.negatives.sin().mean()

    engines = both_engines(variant, optimizer=optimizer, dim=17, layers=layers, batch_size=53)
    assert_fit_alike(*engines, engines[0].sample(Negatives(), 0), 1e-4, penalty, True)


@pytest.mark.slow
@each_variant
def test_long_runs_in_which_some_rows_are_rarely_touched(optimizer, variant):
    """Dense Adam goes on moving a row long after its last gradient; sparse Adam does not."""
    size, steps = 4, 600
    engines = both_engines(variant, optimizer=optimizer, dim=17, lr=0.003, l2=0.05, batch_size=size)
    data, rng = data_for(variant), np.random.default_rng(0)
    triples = rng.integers([0, 0, 5], [8, 5, 10], (steps * size, 3))
    for rare, visits in enumerate([(0,), (1, 599), (3, 4, 290), (150, 299, 300, 560), (598,)], 1):
        for step in visits:
            triples[step * size] = data.n_users - rare, data.n_items - rare, 10 + rare
    for half in torch.from_numpy(triples).chunk(2):
        assert_fit_alike(*engines, half, 1e-4)


@each_variant
@pytest.mark.parametrize("first", [0, 1], ids=ENGINES)
def test_each_continues_from_the_others_state(optimizer, variant, first):
    """With `engine: auto`, a run that a GPU worker began may be resumed on a CPU."""
    engines = both_engines(variant, optimizer=optimizer, dim=17, batch_size=53)
    triples = engines[0].sample(Negatives(), 0)
    engines[first].fit(triples)
    engines[1 - first].load_state_dict(engines[first].state_dict())
    assert_fit_alike(*engines, triples, 1e-4)


@each_variant
def test_a_batch_that_repeats_its_rows(optimizer, variant):
    engines = both_engines(variant, optimizer=optimizer, dim=17, l2=0.05, batch_size=40)
    triples = torch.tensor([[2, 1, 3], [2, 3, 4], [2, 5, 5], [3, 1, 3]])
    assert_fit_alike(*engines, triples.repeat(25, 1), 1e-4)


@pytest.mark.parametrize(
    "triples", [[[45, 0, 0]], [[-1, 0, 0]], [[0, 83, 0]], [[0, 0, 83]], [[0, 0, -1]], [[0, 1]], [0]]
)
def test_triples_outside_the_tables_are_refused(optimizer, triples):
    fused = build_engine("fused", data_for("mf"), optimizer=optimizer)
    with pytest.raises(FairNegError, match="Triples should be"):
        fused.fit(torch.tensor(triples))
