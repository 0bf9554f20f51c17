import gc
import weakref
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import DivergedError, FairNegError, InputError, Trainer, train
from fairneg.methods import ease
from sweeps import plan_sweep
from tests.support.datasets import dataset, dense, item_sets, random_dataset, tastes_dataset
from tests.support.engines import CPU

EASE = {"method": "ease", "ks": 5, "device": "cpu", "l2": 2, "user_power": 0.25, "item_power": 0.25}


def ridge_scores(x, l2, user_power, item_power):
    """Regress each item on all the others, one item at a time, in float64."""
    users, items = np.maximum(x.sum(1), 1)[:, None], np.maximum(x.sum(0), 1)
    r = users**-user_power * x * items**-item_power
    ridge, n_items = l2 * np.diag(r.T @ r).mean(), x.shape[1]
    b = np.zeros((n_items, n_items))
    for item in range(n_items):
        others = np.arange(n_items) != item
        gram = r[:, others].T @ r[:, others] + ridge * np.eye(n_items - 1)
        b[others, item] = np.linalg.solve(gram, r[:, others].T @ r[:, item])
    return (x * items**-item_power) @ b * items**item_power


def scores(data, **settings):
    return train(data, EASE | settings).embeddings.scores(torch.arange(data.n_users)).numpy()


powers = st.sampled_from([0, 0.25, 0.6, 1])


@given(st.integers(0, 999), st.integers(8, 30), st.sampled_from([0.1, 2, 100]), powers, powers)
def test_scores_equal_a_ridge_regression_per_item(seed, n_users, l2, user_power, item_power):
    full = random_dataset(seed, n_users, (7, 5))
    rows = [row - {3} for row in item_sets(full.train)]
    rows[-1] = set()
    data = dataset((7, 5), rows, item_sets(full.valid))
    got = scores(data, l2=l2, user_power=user_power, item_power=item_power)
    expected = ridge_scores(dense(data, data.train), l2, user_power, item_power)
    assert got == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    assert not got[-1].any() and not got[:, 3].any(), "a cold user and a cold item score 0"


def test_it_learns_each_users_taste():
    assert train(tastes_dataset(), EASE).test["recall_at_5"] > 0.9


def test_the_gram_matrix_is_the_same_in_blocks(monkeypatch):
    monkeypatch.setattr(ease, "_BLOCK_CELLS", 5 * 12)
    data = random_dataset(0, 30, (7, 5))
    assert scores(data) == pytest.approx(
        ridge_scores(dense(data, data.train), 2, 0.25, 0.25), abs=1e-5
    )


@pytest.fixture
def computed(monkeypatch):
    """The `user_power` of each Gram matrix that is computed."""
    calls, compute = [], ease._compute_gram
    monkeypatch.setattr(
        ease, "_compute_gram", lambda *args: calls.append(args[1]) or compute(*args)
    )
    return calls


def test_runs_share_a_gram_matrix_per_data_set_and_user_power(computed):
    first, second = random_dataset(0, 30, (7, 5)), random_dataset(1, 30, (7, 5))
    runs = [
        (first, 2, 0, 0),
        (first, 9, 0, 0.5),
        (first, 2, 1, 0),
        (first, 1, 0, 1),
        (second, 2, 0, 0),
    ]
    for data, l2, user_power, item_power in runs:
        got = scores(data, l2=l2, user_power=user_power, item_power=item_power)
        expected = ridge_scores(dense(data, data.train), l2, user_power, item_power)
        assert got == pytest.approx(expected, abs=1e-5)
    assert computed == [0, 1, 0]


@pytest.mark.parametrize(("room", "expected"), [(0, [0, 1, 0, 0.5, 0]), (2, [0, 1, 0.5, 0])])
def test_a_full_cache_drops_its_oldest_matrix(computed, monkeypatch, room, expected):
    monkeypatch.setattr(ease, "_CACHE_BYTES", room * 4 * 12**2)
    data = random_dataset(0, 30, (7, 5))
    for user_power in (0, 1, 0, 0.5, 0.5, 0):
        scores(data, user_power=user_power)
    assert computed == expected


def test_the_cache_ends_with_the_data():
    data = random_dataset(0, 30, (7, 5))
    gram = weakref.ref(ease.gram_matrix(data, 0.5, CPU))
    assert gram() is not None
    del data
    gc.collect()
    assert gram() is None


def test_a_singular_system_is_explained():
    with pytest.raises(DivergedError, match="singular"):
        train(dataset((3, 3), train=[[]], valid=[[0, 3]]), EASE)


def test_it_has_no_embeddings():
    with pytest.raises(FairNegError, match="Use current_scorer"):
        Trainer(tastes_dataset(), EASE).method.embeddings()


def test_too_many_items_for_the_machine_are_refused_and_a_sweep_goes_on(
    monkeypatch, tmp_path, caplog
):
    data = random_dataset(0, 4, (10_000, 10_000), density=0.001)
    spec = {"methods": {"uns": {}, "ease": {}}}

    def planned(gib):
        monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=gib * 2**30))
        return [arm.label for arm in plan_sweep(spec, data=data, out=tmp_path / "out").arms]

    assert planned(64) == ["uns", "ease"] and "Leaving out" not in caplog.text
    assert planned(4) == ["uns"]
    with pytest.raises(InputError, match=r"20,000 items would need \d\.\d GiB.* 4\.0 GiB") as error:
        Trainer(data, EASE)
    assert f"Leaving out ease: {str(error.value).partition(': ')[2]}" in caplog.messages
