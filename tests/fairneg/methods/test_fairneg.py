"""FairNeg's update of the group distribution p, recomputed by hand, and its gradient analysis."""

from math import exp
from statistics import mean

import pytest
import torch

from fairneg import Trainer, train
from tests.support import oracles
from tests.support.datasets import dataset, random_dataset
from tests.support.engines import BACKBONES, ENGINES

pytestmark = pytest.mark.parametrize("engine", ENGINES)
DATA = random_dataset(3, 30, (10, 6, 3))
SHARES = (DATA.group_counts(DATA.train) / len(DATA.train)).tolist()
SMALL = {"dim": 6, "ks": 4, "lr": 0.05, "batch_size": 32, "device": "cpu"}


def group_values(row, key):
    return [row[f"{key}/{group}"] for group in DATA.group_names]


@pytest.mark.parametrize("backbone", BACKBONES)
def test_momentum_update_on_group_bce(engine, backbone):
    settings = {"engine": engine, "backbone": backbone, "gamma": 0.6, "alpha": 0.05}
    trainer, p, velocity = Trainer(DATA, SMALL | settings), SHARES, [0, 0, 0]
    for _ in range(5):
        row = trainer.step()
        assert group_values(row, "p") == pytest.approx(p, abs=1e-6)
        scores = oracles.all_scores(trainer.method.model.table, DATA, backbone)
        losses = oracles.group_bce(scores, DATA)
        assert group_values(row, "gbce") == pytest.approx(losses, rel=1e-5)
        velocity = [0.6 * velocity[g] + 0.05 * (losses[g] - mean(losses)) for g in range(3)]
        p = [p[g] - velocity[g] for g in range(3)]
    assert p != pytest.approx(SHARES, abs=1e-3)
    assert trainer.method.negatives()[0].group_p == pytest.approx(p, abs=1e-6)


def test_momentum_update_on_recall(engine):
    settings = {"engine": engine, "feedback": "recall", "gamma": 0.3, "alpha": 0.2}
    p, velocity = SHARES, [0, 0, 0]
    for row in train(DATA, SMALL | settings, epochs=6, eval_every=2).history:
        assert group_values(row, "p") == pytest.approx(p)
        if row["epoch"] % 2 == 0:
            r = group_values(row, "recall_at_4")
            velocity = [0.3 * velocity[g] + 0.2 * (1 - r[g] / mean(r)) for g in range(3)]
            updated = [p[g] * exp(-velocity[g]) for g in range(3)]
            p = [value / sum(updated) for value in updated]
    assert p != pytest.approx(SHARES, abs=1e-3)


@pytest.mark.parametrize("feedback", ["gbce", "recall"])
def test_p_stays_a_distribution_under_extreme_updates(engine, feedback):
    run = train(DATA, SMALL, engine=engine, feedback=feedback, alpha=100, gamma=1, epochs=8)
    ps = [group_values(row, "p") for row in run.history]
    assert [sum(p) for p in ps] == pytest.approx([1] * 8)
    assert 0 < min(map(min, ps)) < 1e-3


@pytest.mark.parametrize("settings", [{"method": "fairstatic"}, {"alpha": 0}])
def test_p_can_stay_at_the_training_shares(engine, settings):
    last = train(DATA, SMALL | settings, engine=engine, epochs=3).history[-1]
    assert group_values(last, "p") == pytest.approx(SHARES)


def test_gradient_norms_equal_autograd(engine):
    # Each user has one unseen item, so the triples are known.
    data = dataset((2, 1), train=[[0, 1], [1, 2]], valid=[[2], [0]])
    trainer = Trainer(data, SMALL | {"engine": engine, "ks": 1, "log_gradients": True})
    table = trainer.method.model.table.detach().clone()
    expected = dict.fromkeys(["grad_pos/g0", "grad_pos/g1", "grad_neg/g0", "grad_neg/g1"], 0.0)
    for user, *items in [(0, 0, 2), (0, 1, 2), (1, 1, 0), (1, 2, 0)]:
        pair = table[2:][items].requires_grad_()
        (-(table[user] @ (pair[0] - pair[1])).sigmoid().log()).backward()
        for side, item, gradient in zip(("pos", "neg"), items, pair.grad, strict=True):
            group = item // 2
            expected[f"grad_{side}/g{group}"] += gradient.norm().item() / (3, 1)[group]
    row = trainer.step()
    assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_logging_gradients_does_not_change_training(engine):
    plain, logged = (
        train(DATA, SMALL, engine=engine, epochs=1, log_gradients=log) for log in (False, True)
    )
    torch.testing.assert_close(plain.embeddings, logged.embeddings)
