import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import InputError, Trainer, train
from tests.support.datasets import edge_case_dataset, tastes_dataset
from tests.support.device_syncs import syncs_in_fit
from tests.support.penalties import assert_same_penalty, random_batch

DATA = tastes_dataset()
SMALL = {"method": "reg", "dim": 4, "ks": 5, "batch_size": 256, "lr": 0.05, "device": "cpu"}


@given(st.integers(0, 999), st.integers(1, 30))
def test_the_penalty_is_the_squared_gap_of_the_groups_mean_scores(seed, size):
    method, batch = Trainer(DATA, SMALL | {"reg_weight": 3}).method, random_batch(DATA, size, seed)
    scores, groups = batch.positive_scores, method.item_groups[batch.triples[:, 1]]
    gap = scores.sum() * 0
    if len(groups.unique()) == 2:
        gap = scores[groups == 0].mean() - scores[groups == 1].mean()
    assert_same_penalty(method.penalty(batch), 3 * gap**2, [batch.users, batch.positives])


def test_three_groups_are_refused():
    with pytest.raises(InputError, match="two groups, and there are 3. Use dpr"):
        Trainer(edge_case_dataset(), SMALL)


def test_a_batch_does_not_wait_for_the_device():
    method = Trainer(DATA, SMALL | {"engine": "torch", "batch_size": 8}).method
    assert syncs_in_fit(method.engine, 3, method.penalty) == ["cpu", "tolist"]


@pytest.mark.parametrize(
    ("epochs", "eval_every", "chosen", "last"),
    [(30, 1, 6, 8), (30, 4, 8, 12), (6, 1, 6, 6), (3, 1, 3, 3)],
)
def test_settling_epochs_are_not_chosen_and_use_no_patience(epochs, eval_every, chosen, last):
    settings = {"epochs": epochs, "eval_every": eval_every, "settle_epochs": 5, "patience": 2}
    trainer = Trainer(DATA.without_test(), SMALL | settings)
    trainer.validate = lambda _: {"f1_at_5": 1 / (1 + len(trainer.history))}  # F1 only falls.
    while not trainer.done:
        trainer.step()
    result = trainer.result()
    assert (result.best_epoch, len(result.history)) == (chosen, last)
    stopped = train(DATA, SMALL, epochs=chosen, settle_epochs=chosen)
    assert torch.equal(result.embeddings.items, stopped.embeddings.items)
