from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import Trainer, load_model, save_model, train
from fairneg.data import generate
from fairneg.engines.fused.item_to_item import sparse_regression
from fairneg.engines.fused.ranking import FusedRanker
from fairneg.engines.fused.sparse_top_k import unpacked
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.methods import sparse_ease
from fairneg.metrics import TopLists
from fairneg.scorers.sparse_similarity import SparseSimilarity
from tests.support.datasets import biased_dataset, dense, edge_case_dataset, random_dataset
from tests.support.engines import CPU
from tests.support.saved_lists import served_metrics

DATA = biased_dataset()


def fitted(data, method="sparse_ease", **settings):
    return Trainer(data, {"method": method, "ks": 3, "device": "cpu"} | settings).method.fit()


def all_scores(scorer):
    return scorer.scores(torch.arange(len(scorer.history_starts) - 1)).numpy()


def matrix_of(data):
    return np.asarray(dense(data, data.train), np.float64)


@pytest.mark.parametrize(
    "data", [random_dataset(0, 200, (30, 20)), edge_case_dataset()], ids=["usual", "edge cases"]
)
@pytest.mark.parametrize(("user_power", "item_power"), [(0, 0), (0.25, 0.25), (0.5, 0.6)])
def test_where_all_items_are_neighbours_it_is_ease(data, user_power, item_power, monkeypatch):
    settings = {"l2": 1.5, "user_power": user_power, "item_power": item_power}
    expected = all_scores(fitted(data, "ease", **settings))
    error = np.linalg.norm(all_scores(fitted(data, **settings)) - expected)
    assert error < 0.1 * np.linalg.norm(expected)
    monkeypatch.setattr(sparse_ease, "_TOLERANCE", 1e-6)
    assert all_scores(fitted(data, **settings)) == pytest.approx(expected, abs=1e-4)


def test_it_ranks_movielens_as_well_as_ease(real_data, monkeypatch):
    monkeypatch.setenv("FAIRNEG_DATA", str(real_data))
    exact, sparse = (train("ml1m-2", method=m, l2=3).valid for m in ("ease", "sparse_ease"))
    assert sparse["ndcg_at_20"] == pytest.approx(exact["ndcg_at_20"], rel=0.01)


@given(st.integers(0, 1000), st.integers(1, 9))
def test_the_neighbours_are_the_largest_entries_of_the_gram_matrix(seed, k):
    data = random_dataset(seed, 30, (30, 25), density=0.15)
    seen = matrix_of(data)
    scaled = seen / np.outer(seen.sum(1).clip(1) ** 0.3, seen.sum(0).clip(1) ** 0.25)
    exact = scaled.T @ scaled * (1 - np.eye(data.n_items))
    gram = sparse_regression.SparseGram(data.train, data.n_items, 0.3, k, 1)
    values, items = unpacked(gram.neighbours)
    assert values.clip(0) == pytest.approx(-np.sort(-exact)[:, :k], abs=1e-5)
    named = np.take_along_axis(exact, items, 1)
    assert values[items >= 0] == pytest.approx(named[items >= 0], abs=1e-5)


def test_an_item_has_a_bounded_number_of_weights():
    assert fitted(DATA, neighbours=7).weight_items.bincount().max() == 7


@pytest.mark.parametrize("rank", [3, 500])
def test_the_graph_filter_projects_on_the_leading_singular_vectors(rank):
    seen = matrix_of(DATA)
    degrees = seen.sum(0).clip(1)
    vectors = np.linalg.svd(seen / np.outer(seen.sum(1).clip(1), degrees) ** 0.35)[2][:rank]
    projected = (seen / degrees**0.25) @ vectors.T @ vectors * degrees**0.25
    expected = (all_scores(fitted(DATA)) + 2 * projected) / degrees**0.1
    actual = all_scores(fitted(DATA, rank=rank, rank_weight=2, popularity_discount=0.1))
    assert np.linalg.norm(actual - expected) < 0.02 * np.linalg.norm(expected)


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(0, 2), st.floats(0, 0.5))
def test_the_fused_top_k_lists_what_dense_scores_do_also_with_ties(seed, k, rank, share):
    data, random = random_dataset(seed, 12, (37, 1, 20), density=0.3), np.random.default_rng(seed)
    n = data.n_items
    matrix = torch.tensor(random.integers(-3, 4, (n, n)) * (random.random((n, n)) < share)).float()
    sparse, factors = matrix.to_sparse_csr(), torch.tensor(random.integers(-1, 2, (2, n, rank)))
    scorer = SparseSimilarity(
        *(sparse.crow_indices(), sparse.col_indices().int(), sparse.values(), *factors.float()),
        *(torch.tensor(each).long() for each in (data.train.starts, data.train.items)),
    )
    expected = matrix_of(data) @ (matrix + factors[0] @ factors[1].T).numpy()
    assert np.array_equal(all_scores(scorer), expected)
    arguments = np.arange(data.n_users), data.train, data.train
    rankers = FusedRanker(*arguments, threads=1), TorchRanker(*arguments, CPU)
    lists = [TopLists.empty(data.n_users, k) for _ in rankers]
    rankers[0].fill_lists(scorer, lists[0].items)
    rankers[1].count(scorer, [k], lists[1])
    assert np.array_equal(lists[0].items, lists[1].items)
    ((_, ours),), ((_, theirs),) = (r.top_by_group(scorer, data.group_starts, k) for r in rankers)
    for (values, items), (their_values, their_items) in zip(ours, theirs, strict=True):
        assert np.array_equal(values, their_values)
        assert np.array_equal(items[values > -np.inf], their_items[values > -np.inf])


@pytest.mark.parametrize("rank", [0, 4])
@pytest.mark.parametrize("rerank", [None, 0.05])
def test_a_saved_model_serves_the_lists_that_were_measured(rank, rerank, tmp_path):
    result = train(DATA, method="sparse_ease", neighbours=20, rank=rank, rerank=rerank, ks=5)
    served = served_metrics(result, "test")
    assert {key: result.test[key] for key in served} == pytest.approx(served, abs=1e-9)
    assert save_model(result, tmp_path)["version"] == 3
    model, history = load_model(tmp_path), DATA.train.items[: DATA.train.starts[1]]
    new = model.recommend(history=[DATA.item_ids[item] for item in history])
    assert new["item"].tolist() == model.recommend("u0", exclude="train")["item"].tolist()


def test_configs_share_the_gram_matrix_without_changing_it(monkeypatch):
    data, built = biased_dataset(seed=1), []
    original = sparse_regression.SparseGram.__init__
    monkeypatch.setattr(
        sparse_regression.SparseGram, "__init__", lambda *a: built.append(original(*a))
    )
    first = all_scores(fitted(data, rank=2))
    fitted(data, l2=1, item_power=0.5, popularity_discount=0.2, rank=2, rank_weight=3)
    assert np.array_equal(all_scores(fitted(data, rank=2)), first) and len(built) == 1
    assert not np.allclose(all_scores(fitted(data, rank=2, user_power=0.5)), first)


def test_threads_do_not_change_the_model():
    data = generate(3000, 600, 90_000)
    copy = replace(data, train=replace(data.train))
    one, two = (fitted(each, neighbours=80, threads=n) for n, each in ((1, data), (2, copy)))
    assert all(map(torch.equal, one, two))
