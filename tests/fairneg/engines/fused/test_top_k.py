"""The compiled top-k lists, against a stable sort."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fairneg.engines.fused.ranking import FusedRanker
from fairneg.engines.fused.top_k import NO_ITEM
from fairneg.engines.select import make_ranker
from fairneg.metrics import TopLists
from fairneg.scorers import Embeddings
from tests.support.datasets import interactions
from tests.support.engines import CPU, ENGINES

widths = st.builds(lambda n, off: max(64 * n + off, 1), st.integers(0, 6), st.integers(-2, 2))


def assert_lists_are_sorted_scores(scores, known, k):
    """Compare with a stable sort. One-hot user vectors make the item vectors the scores."""
    n_users, n_items = scores.shape
    vectors = Embeddings(torch.eye(n_users), torch.tensor(scores.T.copy()).float())
    lists, pairs = np.empty((n_users, k), np.int32), interactions(known)
    FusedRanker(np.arange(n_users), pairs, pairs, threads=1).fill_lists(vectors, lists)
    got = lists.tolist()
    for top, row, seen in zip(got, scores.astype(np.float32), map(set, known), strict=True):
        unseen = [item for item in np.argsort(-row, kind="stable").tolist() if item not in seen]
        assert top == (unseen + [NO_ITEM] * n_items)[:k]


def known_items(rng, n_items, k):
    """Return known items for users with all, about k, one and no items left to recommend."""
    left = np.clip([n_items, rng.integers(n_items + 1), k + 1, k, k - 1, 1, 0], 0, n_items)
    return [rng.permutation(n_items)[count:].tolist() for count in left]


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**32),
    n_items=widths | st.integers(1, 700),
    levels=st.sampled_from([1, 2, 5, 50, 10**6]),
    scale=st.sampled_from([1, -1, 1e-20, -1e24]),
    order=st.sampled_from(["random", "rising", "falling"]),
    more=st.data(),
)
def test_lists_equal_brute_force(seed, n_items, levels, scale, order, more):
    k = more.draw(st.integers(1, n_items) | st.sampled_from([1, n_items]))
    rng = np.random.default_rng(seed)
    scores = scale * (rng.integers(levels, size=(7, n_items)) - levels // 3)
    if order != "random":
        scores = np.sort(scores)[:, :: 1 if order == "rising" else -1]
    assert_lists_are_sorted_scores(scores, known_items(rng, n_items, k), k)


@pytest.mark.parametrize("n_items", [63, 64, 65, 129])
def test_every_k(n_items):
    rng = np.random.default_rng(n_items)
    for k in range(1, n_items + 1):
        scores = rng.integers(-20, 20, (7, n_items))
        assert_lists_are_sorted_scores(scores, known_items(rng, n_items, k), k)


@pytest.mark.parametrize("k", [20, 33, 1000, 4097])
@pytest.mark.parametrize("period", [64, 128])
def test_a_large_catalogue_whose_best_items_share_a_lane(k, period):
    rng = np.random.default_rng(k)
    scores = rng.random((7, 4097)) + (np.arange(4097) % period == 5)
    assert_lists_are_sorted_scores(scores, known_items(rng, 4097, k), k)


@pytest.mark.parametrize("tie_size", [1, 2, 9, 130])
def test_both_rankers_agree_over_several_blocks_of_chosen_users(tie_size):
    rng, n_items = np.random.default_rng(0), 130
    users = np.sort(rng.permutation(900)[:600])
    scores = np.argsort(rng.random((900, n_items))) // tie_size - 70.0
    vectors = Embeddings(torch.tensor(scores).float(), torch.eye(n_items))
    rows = [np.split(rng.permutation(n_items), [3, rng.integers(4, n_items)]) for _ in users]
    held_out, known = (interactions([row[part] for row in rows]) for part in (0, 1))
    rankers = [make_ranker(engine, CPU, users, known, held_out) for engine in ENGINES]
    for ks in ([1], [7], [30, 1, 130, 7]):
        expected, got = (ranker.count(vectors, ks, TopLists.empty()) for ranker in rankers)
        for name, sums in vars(expected).items():
            np.testing.assert_allclose(getattr(got, name), sums, rtol=1e-12, err_msg=name)
