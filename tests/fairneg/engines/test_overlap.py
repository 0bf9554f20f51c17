"""What samplers and the groups' losses mean where groups overlap."""

import numpy as np
import pytest
from scipy.stats import chisquare

from fairneg import Negatives, train
from fairneg.data import membership
from tests.support.datasets import dataset, dense, overlapping_dataset, with_memberships
from tests.support.engines import ALL_ENGINES, build_engine

GROUPS = [[0], [0], [0, 1], [1], [1, 2], [1, 2], [0, 1, 2], [2]]
P = np.array([0.6, 0.1, 0.3])


@pytest.mark.parametrize("engine", ALL_ENGINES)
@pytest.mark.parametrize("most_ranges", [1000, 2])
def test_a_group_shares_its_probability_among_its_items(engine, most_ranges, monkeypatch):
    """Item 0 is seen. It leaves its share to item 1, or beyond the most ranges, to all items."""
    monkeypatch.setattr(membership, "MAX_NAMED_GROUPS", most_ranges)
    data = with_memberships(dataset([8], [[0]] * 40), GROUPS)
    matrix = np.array([[g in groups for g in range(3)] for groups in GROUPS])
    expected = matrix @ (P / matrix.sum(0))
    expected[1] += expected[0] * (most_ranges > 2)
    drawn = build_engine(engine, data, negatives=256).sample(Negatives(group_p=P), 0)[:, 2].cpu()
    counts = np.bincount([int(data.item_ids[item][1:]) for item in drawn], minlength=8)
    assert counts[0] == 0
    assert chisquare(counts[1:], expected[1:] / expected[1:].sum() * counts.sum()).pvalue > 1e-3


@pytest.mark.parametrize("engine", ALL_ENGINES)
def test_a_groups_loss_is_over_all_pairs_whose_item_is_in_it(engine):
    data, members = overlapping_dataset(n_users=30, with_city=True)
    built = build_engine(engine, data)
    users, items = (table.cpu().numpy() for table in built.embeddings())
    pairs = dense(data, data.train)
    losses = (pairs * np.logaddexp(0, -users @ items.T)).sum(0) @ members
    assert built.group_bce() == pytest.approx(losses / (pairs.sum(0) @ members), rel=1e-5)


@pytest.mark.parametrize("method", ["fairneg", "stratified", "dpr"])
def test_fair_training_narrows_the_gap_between_overlapping_groups(method):
    data, _ = overlapping_dataset(n_users=1500)
    settings = {
        "ks": 6,
        "dim": 8,
        "epochs": 24,
        "lr": 0.02,
        "batch_size": 512,
        "log_gradients": method == "fairneg",
    }
    fair, plain = (train(data, settings, method=name).history[-1] for name in (method, "uns"))
    assert fair["recall_disp_at_6"] < 0.75 * plain["recall_disp_at_6"]
