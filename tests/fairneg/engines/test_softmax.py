"""`loss: softmax`, against its definition and across the engines."""

import math

import pytest
import torch

from fairneg import InputError, Negatives, train
from fairneg.methods.registry import builtin_methods
from fairneg.training.resolve_config import resolve, unused_settings
from tests.support.datasets import biased_dataset, random_dataset, tastes_dataset
from tests.support.engines import ENGINES, build_engine
from tests.support.saved_lists import served_metrics

DATA = random_dataset(0, 45, (12, 9), density=0.3)
SOFTMAX = {"loss": "softmax", "temperature": 0.2, "lr": 0.01}


def by_definition(users, items, triples, size, temperature):
    total = 0
    for at, (user, positive, _) in enumerate(triples):
        run = [negative for _, _, negative in triples[at - at % size :][:size]]
        odds = (torch.cosine_similarity(users[user], items) / temperature).exp().tolist()
        others = sum(odds[item] for item in run if item != positive) * len(items) / len(run)
        total -= math.log(odds[positive] / (odds[positive] + others))
    return total / len(triples)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("size", [1, 7, 32, 4096])
def test_the_loss_is_the_cross_entropy_against_a_run_of_negatives(engine, size):
    built = build_engine(engine, DATA, dim=9, batch_size=4096, shared_negatives=size, **SOFTMAX)
    triples, table = built.sample(Negatives(), 0), built.model.table.detach().double()
    expected = by_definition(*table.split([DATA.n_users, 21]), triples.tolist(), size, 0.2)
    assert built.fit(triples)["ranking_loss"] == pytest.approx(expected, rel=1e-5)
    assert all(torch.allclose(t.norm(dim=1), torch.ones(len(t))) for t in built.embeddings())


def penalty(batch):
    return (batch.users @ batch.items.T).square().mean() + batch.positive_scores.mean()


@pytest.mark.parametrize("backbone", ["mf", "lightgcn"])
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
@pytest.mark.parametrize(("dim", "terms"), [(17, ()), (64, ()), (16, (penalty, True))])
def test_the_fused_gradient_is_autograds(backbone, optimizer, dim, terms):
    settings = SOFTMAX | {"backbone": backbone, "optimizer": optimizer, "dim": dim, "l2": 0.05}
    autograd, fused = (
        build_engine(name, DATA, batch_size=53, shared_negatives=20, **settings) for name in ENGINES
    )
    for seed, sampler in enumerate((autograd, fused)):
        triples = sampler.sample(Negatives(tau=0.5), seed)
        assert fused.fit(triples, *terms) == pytest.approx(autograd.fit(triples, *terms), rel=1e-4)
    torch.testing.assert_close(fused.model.table, autograd.model.table, atol=2e-4, rtol=0)
    assert fused.group_bce() == pytest.approx(autograd.group_bce(), rel=1e-4)


@pytest.mark.parametrize("name", [n for n, m in builtin_methods().items() if m.has_backbone])
def test_every_sampler_learns_with_it_and_keeps_bpr_as_its_default(name):
    assert resolve({"method": name}).loss == "bpr"
    settings = {"method": name, "dim": 8, "ks": 5, "batch_size": 256, "max_disparity": None}
    data = tastes_dataset(clusters=2) if name == "reg" else tastes_dataset()
    result = train(data, settings, loss="softmax", lr=0.05, epochs=20, log_gradients=True)
    assert result.test["recall_at_5"] > 1.5 * 5 / 41


def test_the_groups_share_of_the_negatives_still_steers_the_disparity():
    settings = {"loss": "softmax", "dim": 8, "ks": 5, "batch_size": 256, "epochs": 30}
    plain, fair = (train(biased_dataset(), settings, method=m) for m in ("uns", "stratified"))
    assert fair.test["recall_disp_at_5"] < plain.test["recall_disp_at_5"] / 2
    assert served_metrics(fair, "test")["ndcg_at_5"] == pytest.approx(fair.test["ndcg_at_5"])


def test_threads_do_not_change_the_result():
    settings = {"loss": "softmax", "epochs": 2, "batch_size": 4096}
    one, two = (train("demo", settings, threads=n).embeddings for n in (1, 2))
    assert all(map(torch.equal, one, two))


def test_triton_is_refused_and_the_temperature_needs_the_loss():
    with pytest.raises(InputError, match="no kernels for softmax"):
        resolve({"loss": "softmax", "engine": "triton"})
    assert "temperature" in unused_settings(resolve({}))
    assert "temperature" not in unused_settings(resolve({"loss": "softmax"}))


class OwnTemperature(builtin_methods()["uns"]):
    class Config(builtin_methods()["uns"].Config):
        temperature: float = 2.0


def test_a_plugins_own_temperature_can_still_be_searched():
    assert "temperature" not in unused_settings(resolve({"method": OwnTemperature}))
