"""Loss, gradient and optimizers, against autograd on the naive formula in float64."""

import pytest
import torch

from fairneg import Negatives
from tests.support import oracles
from tests.support.datasets import edge_case_dataset
from tests.support.engines import BACKBONES, ENGINES_WITH_SLOW_TRITON, build_engine

pytestmark = [
    pytest.mark.parametrize("engine", ENGINES_WITH_SLOW_TRITON),
    pytest.mark.parametrize("backbone", BACKBONES),
]
DATA = edge_case_dataset(16)
N = DATA.n_users


def batch_penalty(users, positives, negatives, items):
    return (users * positives).sum(1).square().mean() + 0.3 * negatives.sin().mean()


def catalogue_penalty(users, positives, negatives, items):
    return (users @ items.T).square().mean()


def naive_losses(table, batch, config, penalty):
    final = oracles.final_embeddings(table, DATA, config.backbone, config.layers)
    bpr, l2 = oracles.batch_losses(table, final, batch, N, config.l2)
    users, positives, negatives = batch.long().T
    vectors = final[users], final[N + positives], final[N + negatives], final[N:]
    return bpr, l2, penalty(*vectors) if penalty else bpr * 0


def fit(built, triples, penalty):
    def of_batch(batch):
        return penalty(batch.users, batch.positives, batch.negatives, batch.items)

    return built.fit(triples, penalty and of_batch, needs_items=penalty is catalogue_penalty)


@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_final_embeddings_and_group_bce(engine, backbone, layers):
    built = build_engine(engine, DATA, backbone=backbone, layers=layers)
    built.fit(built.sample(Negatives(), 0))
    table = built.model.table.detach().double()
    final = oracles.final_embeddings(table, DATA, backbone, layers)
    torch.testing.assert_close(torch.cat(built.embeddings()), final.float())
    scores = oracles.all_scores(table, DATA, backbone, layers)
    assert built.group_bce() == pytest.approx(oracles.group_bce(scores, DATA), rel=1e-5)


@pytest.mark.parametrize("penalty", [None, batch_penalty, catalogue_penalty])
@pytest.mark.parametrize(("l2", "layers"), [(0, 1), (0.3, 2), (0.01, 3)])
def test_loss_and_gradient_of_one_batch(engine, backbone, l2, layers, penalty):
    """Adam's first step is lr * g / (|g| + 1e-8): it shows g itself where g is near 1e-8."""
    for scale in (0.7, 1e-7):
        built = build_engine(engine, DATA, scale, backbone=backbone, l2=l2, layers=layers, lr=1)
        triples = built.sample(Negatives(), 0).clone()
        table = built.model.table.detach().double().requires_grad_()
        bpr, norms, extra = naive_losses(table, triples, built.config, penalty)
        (gradient,) = torch.autograd.grad(bpr + norms + extra, table)
        report = fit(built, triples, penalty)
        got = [report.get(key, 0) for key in ("loss", "bpr_loss", "l2_loss", "penalty_loss")]
        expected = [loss.item() for loss in (bpr + norms + extra, bpr, norms, extra)]
        assert got == pytest.approx(expected, rel=1e-4, abs=1e-7)
        step = table.detach() - built.model.table.detach()
        torch.testing.assert_close(step, gradient / (gradient.abs() + 1e-8), atol=2e-5, rtol=1e-3)


@pytest.mark.parametrize("penalty", [None, batch_penalty, catalogue_penalty])
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
def test_weights_follow_torch_optimizers(engine, backbone, optimizer, penalty):
    settings = {"backbone": backbone, "optimizer": optimizer, "l2": 0.1, "lr": 0.03}
    built = build_engine(engine, DATA, batch_size=7, **settings)
    table = built.model.table.detach().double().requires_grad_()
    sparse = optimizer == "sparse_adam"
    adam = (torch.optim.SparseAdam if sparse else torch.optim.Adam)([table], lr=0.03)
    for epoch in range(2):
        triples, total = built.sample(Negatives(), epoch).clone(), 0
        assert len(triples) % 7, "the last batch should be a short one"
        for batch in triples.split(7):
            loss = sum(naive_losses(table, batch, built.config, penalty))
            (gradient,) = torch.autograd.grad(loss, table)
            table.grad = gradient.to_sparse(1) if sparse else gradient
            adam.step()
            total += loss.item() * len(batch)
        assert fit(built, triples, penalty)["loss"] == pytest.approx(total / len(triples), rel=1e-4)
        got = built.model.table.detach().double()
        torch.testing.assert_close(got, table.detach(), atol=1e-4, rtol=0)


def test_max_batches_grows_the_batch_and_the_learning_rate(engine, backbone):
    size = -(-2 * len(DATA.train) // 3)
    shared = {"backbone": backbone, "negatives": 2}
    limited = build_engine(engine, DATA, batch_size=4, lr=0.01, max_batches=3, **shared)
    explicit = build_engine(engine, DATA, batch_size=size, lr=0.01 * (size / 4) ** 0.5, **shared)
    triples = limited.sample(Negatives(), 0).clone()
    assert limited.fit(triples) == explicit.fit(triples)
    assert torch.equal(limited.model.table, explicit.model.table)
    assert limited.state_dict()["steps"] == 3
    loose = build_engine(engine, DATA, batch_size=4, lr=0.01, max_batches=10**6, **shared)
    assert (loose.batch_size, loose.lr) == (4, 0.01)
