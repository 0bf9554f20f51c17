from itertools import chain

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal, kl_divergence
from torch.nn.functional import one_hot

from fairneg import DivergedError, Trainer, train
from fairneg.methods.adversary import KNOTS, Adversary
from fairneg.methods.dpr import score_divergence
from tests.support.datasets import edge_case_dataset, tastes_dataset
from tests.support.device_syncs import syncs_in_fit
from tests.support.penalties import assert_same_penalty, random_batch

DATA = tastes_dataset()
SMALL = {"method": "dpr", "dim": 4, "ks": 5, "batch_size": 256, "lr": 0.05, "device": "cpu"}


def full_divergence(users, items):
    scores = users @ items.T
    return kl_divergence(Normal(scores.mean(1), scores.std(1, correction=0)), Normal(0, 1)).mean()


def network_errors(layers, inputs, groups):
    """Return the network's exact error on every pair, without interpolation."""
    values = inputs[:, None]
    for matrix, bias in layers:
        logits = values @ matrix + bias
        values = logits.relu()
    return (logits.sigmoid() - one_hot(groups, logits.shape[1])).square().sum(1)


def new_adversary(lr):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return Adversary([50] * 4, torch.eye(3), lr)


def three_groups(shift):
    groups = torch.arange(900) % 3
    scores = torch.randn(900, generator=torch.Generator().manual_seed(0)) + shift * groups
    return scores, groups, (1 + groups / 10) / 990


@given(st.integers(0, 999), st.integers(1, 20))
def test_kl_from_moments_is_kl_from_the_score_matrix(seed, size):
    batch = random_batch(DATA, size, seed)
    divergence = full_divergence(batch.users, batch.items)
    expected = divergence, *torch.autograd.grad(divergence, [batch.users, batch.items])
    found = score_divergence(batch.users, batch.items)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


def test_kl_of_constant_scores_is_finite():
    assert all(t.isfinite().all() for t in score_divergence(torch.ones(3, 2), torch.ones(5, 2)))


def test_interpolation_approximates_the_network_on_every_pair():
    adversary, (scores, groups, weights) = new_adversary(0.002), three_groups(1)
    adversary.learn(scores, groups, weights, 5)
    adversary.lr = 0
    adversary.learn(scores, groups, weights, 1)
    layers = [[t.clone().requires_grad_() for t in layer] for layer in adversary.layers]
    inputs = (scores - scores.mean()).requires_grad_()
    exact = network_errors(layers, inputs, groups)
    input_gradient, *layer_gradients = torch.autograd.grad(
        weights @ exact, [inputs, *chain(*layers)]
    )
    errors, slopes = adversary.errors(scores, groups)
    for found, expected, tolerance in [
        (errors, exact, 0.01),
        (slopes * weights, input_gradient, 0.2),
        (adversary.gradient, torch.cat([g.flatten() for g in layer_gradients]), 0.1),
    ]:
        assert (found - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize(("shift", "low", "high"), [(0, 0.64, 0.68), (8, 0, 0.05)])
def test_the_adversary_finds_groups_only_where_scores_differ(shift, low, high):
    adversary, (scores, groups, weights) = new_adversary(0.002), three_groups(shift)
    adversary.learn(scores, groups, weights, 150)
    assert low < weights @ adversary.errors(scores, groups)[0] < high  # Chance is 2 / 3.


@pytest.mark.parametrize("kl_users", [5, 1000])
def test_the_penalty_is_kl_minus_the_group_balanced_error(kl_users):
    data, own = edge_case_dataset(), {"adversary_weight": 3, "kl_weight": 0.7, "kl_users": kl_users}
    method = Trainer(data, SMALL | own | {"adversary_steps": 20, "adversary_every": 2}).method
    method.penalty(random_batch(data, 8, 0))
    batch, adversary = random_batch(data, 60, 1), method.adversary  # Some lie beyond the knots.
    found, counts = method.penalty(batch), data.group_counts(data.train)
    grid, error = adversary.low + adversary.spacing * torch.arange(KNOTS), 0
    for score, item in zip(batch.positive_scores, batch.triples[:, 1], strict=True):
        group, left = data.item_groups[item], int((grid[1:-1] <= score).sum())
        ends = adversary.error_table[group, left : left + 2]
        between = ends[0] + (ends[1] - ends[0]) * (score - grid[left]) / adversary.spacing
        error = error + between * counts.sum() / (3 * counts[group]) / 60
    expected = 0.7 * full_divergence(batch.users[:kl_users], batch.items) - 3 * error
    assert_same_penalty(found, expected, [batch.users, batch.positives, batch.items])


@pytest.mark.parametrize(("epochs", "plain"), [(1, 0), (3, 1), (8, 3)])
def test_pretraining_equals_bpr_and_is_never_the_best_epoch(epochs, plain):
    result = train(DATA, SMALL, epochs=epochs, pretrain_epochs=3, settle_epochs=2)
    bpr = train(DATA, SMALL, method="uns", epochs=epochs)
    same = [a["loss"] == b["loss"] for a, b in zip(result.history, bpr.history, strict=True)]
    assert same == [True] * plain + [False] * (epochs - plain)
    assert result.best_epoch >= min(plain + 3, epochs)


def test_a_batch_does_not_wait_for_the_device():
    method = Trainer(DATA, SMALL | {"engine": "torch", "batch_size": 8}).method
    assert syncs_in_fit(method.engine, 5, method.penalty, True) == ["cpu", "tolist"]


def test_divergence_is_reported_as_such():
    with pytest.raises(DivergedError):
        train(DATA, SMALL, lr=1e30, pretrain_epochs=0, epochs=2)
