import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairneg
from fairneg.data import describe, generate, load_data
from fairneg.data.sources import synthetic
from fairneg.errors import InputError


@given(st.integers(10, 40), st.integers(10, 50), st.floats(0, 1), st.integers(2, 5))
def test_the_size_is_exact(users, items, density, groups):
    interactions = 5 * users + int(density * users * (items // 2 - 5))
    summary = describe(generate(users, items, interactions, groups))
    assert [summary[key] for key in ("users", "items", "interactions")] == [
        users,
        items,
        interactions,
    ]
    assert len(summary["groups"]) == groups
    assert summary["synthetic"]


def test_the_size_is_exact_across_blocks(monkeypatch):
    monkeypatch.setattr(synthetic, "BLOCK", 64)
    summary = describe(generate(100, 900, 1000))
    assert (summary["users"], summary["items"], summary["interactions"]) == (100, 900, 1000)


def test_the_seed_determines_the_data():
    first, again, other = (generate(50, 40, 500, seed=seed).fingerprint for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "size", [{"users": 0}, {"groups": 301}, {"interactions": 10**6}, {"items": 1.5}, {"seed": -1}]
)
def test_an_impossible_size_is_refused(size):
    with pytest.raises(InputError):
        generate(**size)


def test_uniform_negatives_are_unfair_on_the_demo_and_beat_popularity():
    data = load_data("demo").without_test()
    valid = fairneg.train(data, method="uns", seed=0, epochs=20).valid
    scores = np.tile(np.bincount(data.train.items, minlength=data.n_items), (data.n_users, 1))
    scores[data.train.users, data.train.items] = -1
    top = np.argsort(-scores, axis=1)[data.valid.users, :20]
    hits = (top == data.valid.items[:, None]).any(axis=1).sum()
    popular_precision = hits / 20 / np.count_nonzero(data.valid.counts)
    assert valid["recall_disp_at_20"] > 0.25
    assert valid["precision_at_20"] > 1.5 * popular_precision
