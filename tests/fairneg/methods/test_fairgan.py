"""FairGAN's formulas against brute force, and the effect of alpha."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import Trainer, train
from fairneg.methods.fairgan_networks import Controller, Critic, exposure, gini_index, margins
from tests.support.datasets import dataset, edge_case_dataset, item_sets, tastes_dataset
from tests.support.device_syncs import SyncLog, TransferLog

CPU = torch.device("cpu")
SMALL = {"method": "fairgan", "dim": 8, "ks": 5, "patience": 0, "device": "cpu"}


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12))
def test_gini_is_the_mean_difference_of_all_pairs(values):
    pairs = sum(abs(a - b) for a in values for b in values)
    expected = pairs / (2 * len(values) * max(sum(values), 1))
    assert gini_index(torch.tensor(values).double()).item() == pytest.approx(expected)


@given(st.integers(0, 999), st.integers(1, 7), st.floats(0, 1))
def test_exposure_follows_the_rank_among_unseen_items(seed, k, density):
    scores, draws = uniform(seed, 2, 3, 7)
    seen = (draws < density).double()
    expected = torch.zeros_like(scores)
    for user, item in (seen == 0).nonzero().tolist():
        rank = 1 + sum(scores[user, j] > scores[user, item] for j in range(7) if not seen[user, j])
        expected[user, item] = 1 / math.log(1 + rank) if rank <= k else 0
    torch.testing.assert_close(exposure(scores, seen, k), expected)


@pytest.mark.parametrize("conditional", [False, True])
def test_the_gradient_penalty_and_its_gradient_match_autograd(conditional):
    torch.manual_seed(0)
    critic, mix = Critic(7, 4, conditional, CPU).double(), uniform(1, 5, 1)
    real, fake, condition = uniform(0, 3, 5, 7)
    condition = condition if conditional else None
    between = (mix * real + (1 - mix) * fake).requires_grad_()
    (slopes,) = torch.autograd.grad(critic(between, condition).sum(), between, create_graph=True)
    expected = (
        (critic(real, condition) - critic(fake, condition)).mean(),
        (slopes.norm(dim=1) - 1).square().mean(),
    )
    found, weights = critic.contrast(real, fake, mix, condition), list(critic.parameters())
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(sum(pair), weights) for pair in (found, expected))
    )


@pytest.mark.parametrize("log_slope", [-1.5, 1.0])
def test_a_controller_too_flat_or_too_steep_learns_the_exposure(log_slope, monkeypatch):
    def wrong(device):
        controller = Controller(device)
        torch.nn.init.constant_(controller.log_slope, log_slope)
        return controller

    monkeypatch.setattr("fairneg.methods.fairgan.Controller", wrong)
    method = Trainer(tastes_dataset(), SMALL | {"controller_steps": 8}).method
    torch.manual_seed(0)
    scores, seen = torch.randn(32, 48) + 2 * torch.randn(48), torch.zeros(32, 48)
    real = exposure(scores, seen, 5)

    def error(controller):
        return (controller(margins(scores, seen, 5)) - real / real.sum(1, keepdim=True)).norm()

    assert error(method.fit_controller(scores, seen)) < 0.9 * error(wrong(CPU))


def test_embeddings_give_the_rankers_scores_for_any_user():
    data = edge_case_dataset(16)
    trainer = Trainer(data, SMALL | {"batch_size": 5})
    trainer.step()
    seen = torch.tensor([[float(i in row) for i in range(9)] for row in item_sets(data.train)])
    users, items = trainer.method.embeddings()
    torch.testing.assert_close(users @ items.T, trainer.method.ranker(seen))


def test_device_syncs_do_not_grow_with_the_number_of_batches():
    def syncs(batch_size):
        method, log = Trainer(tastes_dataset(), SMALL | {"batch_size": batch_size}).method, []
        with TransferLog(log), SyncLog(log):
            method.train_epoch(1, 0)
        return log

    assert syncs(40) == syncs(80) == ["tolist"]


def test_gini_falls_as_alpha_rises():
    rng, popularity = np.random.default_rng(0), 1 / np.arange(3, 63)
    rows = [rng.choice(60, 10, replace=False, p=popularity / popularity.sum()) for _ in range(200)]
    data = dataset((30, 30), [row[:7] for row in rows], [row[7:] for row in rows])
    settings = SMALL | {"epochs": 40, "eval_every": 40, "lr": 0.03}
    low, middle, high = (train(data, settings, alpha=a).valid["gini_at_5"] for a in (0, 0.1, 0.3))
    assert low > middle + 0.03 > high + 0.06
