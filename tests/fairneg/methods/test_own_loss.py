"""`BprMethod.loss` replaces BPR in every engine."""

import pytest
import torch

from fairneg import BprMethod, FairNegError, Trainer, train
from tests.support import oracles
from tests.support.datasets import biased_dataset
from tests.support.engines import ENGINES

DATA = biased_dataset(group_sizes=(24, 20, 16))
SMALL = {"ks": [5], "dim": 4, "l2": 0.1, "device": "cpu", "batch_size": 10**4, "epochs": 2}


def squared(users, positives, negatives, items):
    errors = ((users * positives).sum(1) - 1) ** 2 + (users * negatives).sum(1) ** 2
    return errors.mean() + items.mean()


class Squared(BprMethod):
    needs_items = True

    def loss(self, batch):
        Squared.triples = batch.triples.clone()
        return squared(batch.users, batch.positives, batch.negatives, batch.items)

    def penalty(self, batch):
        return batch.negative_scores.mean()


class Restated(BprMethod):
    def loss(self, batch):
        return -(batch.positive_scores - batch.negative_scores).sigmoid().log().mean()


class Unreduced(BprMethod):
    def loss(self, batch):
        return batch.positive_scores


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("backbone", ["mf", "lightgcn"])
def test_the_steps_are_adams_on_that_loss_with_l2_and_the_penalty(engine, backbone):
    settings = {"method": f"{__name__}:Squared", "engine": engine, "backbone": backbone}
    trainer = Trainer(DATA, SMALL | settings)
    table = trainer.method.model.table.detach().clone().requires_grad_()
    adam = torch.optim.Adam([table], trainer.config.lr)
    for _ in range(2):
        row = trainer.step()
        rows = Squared.triples + torch.tensor([0, DATA.n_users, DATA.n_users])
        final = oracles.final_embeddings(table, DATA, backbone)
        users, positives, negatives = final[rows].unbind(1)
        own = squared(users, positives, negatives, final[DATA.n_users :])
        total = own + 0.05 * table[rows].square().sum() / len(rows)
        total = total + (users * negatives).sum(1).mean()
        assert (row["ranking_loss"], row["loss"]) == pytest.approx((own.item(), total.item()), 1e-4)
        adam.zero_grad()
        total.backward()
        adam.step()
    torch.testing.assert_close(trainer.method.model.table, table, atol=1e-4, rtol=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_bpr_written_out_trains_as_the_built_in_one(engine):
    settings = SMALL | {"engine": engine, "batch_size": 256, "log_gradients": True}
    own, builtin = (train(DATA, settings, method=m) for m in (f"{__name__}:Restated", "uns"))
    for key in ("loss", "grad_pos/g0", "grad_neg/g1"):
        assert own.history[-1][key] == pytest.approx(builtin.history[-1][key], rel=1e-4)


def test_a_loss_that_is_no_scalar_is_named():
    with pytest.raises(FairNegError, match="should return one number"):
        train(DATA, SMALL, method=f"{__name__}:Unreduced")
