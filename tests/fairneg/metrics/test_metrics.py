from dataclasses import replace
from math import log2

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg.engines.base import block_size
from fairneg.errors import InputError
from fairneg.evaluation import Evaluator
from fairneg.metrics import higher_is_better, parse_metric
from fairneg.scorers import Embeddings, ItemSimilarity
from fairneg.training.resolve_config import resolve
from tests.support import oracles
from tests.support.datasets import dataset, dense, item_sets, random_dataset, with_user_groups
from tests.support.engines import CPU, ENGINES

each_engine = pytest.mark.parametrize("engine", ENGINES)


def untied_vectors(data, seed):
    """Return embeddings whose scores are exact in float32 and never tie, so ranks are unique."""
    rng = np.random.default_rng(seed)
    users = np.c_[rng.integers(-5, 6, (data.n_users, 3)), np.ones(data.n_users)]
    items = np.c_[rng.integers(-5, 6, (data.n_items, 3)), rng.permutation(data.n_items) / 8192]
    return Embeddings(torch.tensor(users).float(), torch.tensor(items).float())


def evaluate(engine, data, vectors, split="valid", **settings):
    return Evaluator(resolve({"engine": engine} | settings), data, split, CPU)(vectors)


def expected(data, vectors, ks, split="valid", mask_valid=False, users=None):
    scores, known = (vectors.users @ vectors.items.T).tolist(), item_sets(data.train)
    if mask_valid and split == "test":
        known = [a | b for a, b in zip(known, item_sets(data.valid), strict=True)]
    held_out = item_sets(data.splits[split])
    if users is not None:
        held_out = [row if user in users else set() for user, row in enumerate(held_out)]
    groups = data.item_groups.tolist()
    return {
        key: value
        for k in ks
        for key, value in oracles.metrics(
            scores, known, held_out, groups, k, oracles.user_groups_of(data)
        ).items()
    }


@each_engine
@given(
    seed=st.integers(0, 2**32),
    n_users=st.integers(2, 25),
    sizes=st.lists(st.integers(1, 8), min_size=2, max_size=4),
    split=st.sampled_from(["valid", "test"]),
    mask_valid=st.booleans(),
    more=st.data(),
)
def test_every_metric_equals_brute_force(engine, seed, n_users, sizes, split, mask_valid, more):
    data = random_dataset(seed, n_users, sizes)
    ks = more.draw(st.lists(st.integers(1, data.n_items), min_size=1, max_size=3, unique=True))
    vectors = untied_vectors(data, seed)
    got = evaluate(engine, data, vectors, split, ks=ks, mask_valid=mask_valid)
    assert got == pytest.approx(expected(data, vectors, ks, split, mask_valid), abs=1e-9)


@each_engine
@given(st.integers(0, 2**32), st.integers(2, 25), st.sampled_from(["valid", "test"]))
def test_an_item_similarity_model_equals_brute_force_also_with_ties(engine, seed, n_users, split):
    data = random_dataset(seed, n_users, (5, 1, 4))
    similarity = torch.tensor(np.random.default_rng(seed).integers(-2, 3, (10, 10))).double()
    got = evaluate(engine, data, ItemSimilarity.of(similarity, data.train), split, ks=[4, 2])
    same = Embeddings(torch.tensor(dense(data, data.train)), similarity.T)
    assert got == pytest.approx(expected(data, same, [4, 2], split), abs=1e-9)


@each_engine
@given(st.integers(0, 2**32), st.integers(2, 4), st.sampled_from(["valid", "test"]))
def test_the_metrics_of_user_groups_equal_brute_force(engine, seed, n_groups, split):
    data = with_user_groups(random_dataset(seed, 40, (5, 1, 6), density=0.6), n_groups, seed)
    data = replace(data, min_group_users=1)
    vectors = untied_vectors(data, seed)
    got = evaluate(engine, data, vectors, split, ks=[4, 12, 2])
    assert got == pytest.approx(expected(data, vectors, [4, 12, 2], split), abs=1e-9)
    plain = evaluate(
        engine, replace(data, user_group_names=(), user_groups=None), vectors, split, ks=[4, 12, 2]
    )
    assert plain.items() < got.items() and {"user_gap_at_4", "intersection_disp_at_2"} < got.keys()


@each_engine
def test_several_blocks_of_users(engine):
    data = with_user_groups(random_dataset(1, 150, (3000, 1100), density=0.1))
    assert data.n_users > 2 * block_size(data.n_items, CPU)
    vectors = untied_vectors(data, 1)
    got = evaluate(engine, data, vectors, "test", ks=[50], mask_valid=True)
    assert got == pytest.approx(expected(data, vectors, [50], "test", True), abs=1e-9)


@each_engine
def test_by_hand_with_a_list_shorter_than_k(engine):
    # Both prefer low item numbers: the lists are [1, 2, 3] and [3].
    data = dataset((2, 2), train=[[0], [0, 1, 2]], valid=[[1, 3], [3]])
    vectors = Embeddings(torch.ones(2, 1), torch.tensor([[4.0], [3.0], [2.0], [1.0]]))
    got = evaluate(engine, data, vectors, ks=[2, 4])
    by_hand = {
        "precision_at_2": 1 / 2,
        "recall_at_2": 3 / 4,
        "f1_at_2": 3 / 5,
        "ndcg_at_2": (1 / (1 + 1 / log2(3)) + 1) / 2,
        "recall_at_2/g0": 1,
        "recall_at_2/g1": 1 / 2,
        "recall_disp_at_2": 1 / 3,
        "exposure_disp_at_2": (1 / log2(3)) / (2 + 1 / log2(3)),
        "rsp_at_2": 1 / 5,
        "gini_at_2": 1 / 4,
        "coverage_at_4": 3 / 4,
        "precision_at_4": 3 / 8,
    }
    assert {key: got[key] for key in by_hand} == pytest.approx(by_hand)


@each_engine
def test_a_model_without_hits_gets_the_worst_disparity(engine):
    data = dataset((2, 2), train=[[]], valid=[[1, 3]])
    vectors = Embeddings(torch.ones(1, 1), torch.tensor([[4.0], [3.0], [2.0], [1.0]]))
    got = evaluate(engine, data, vectors, ks=1)
    assert (got["f1_at_1"], got["recall_disp_at_1"]) == (0, 1)


@each_engine
def test_tied_scores_still_give_k_unseen_items(engine):
    data = dataset((3, 3), train=[[0, 1, 5]], valid=[[2, 3, 4]])
    got = evaluate(engine, data, Embeddings(torch.zeros(1, 2), torch.zeros(6, 2)), ks=[2, 3])
    assert (got["precision_at_2"], got["recall_at_3"]) == (1, 1)


@each_engine
def test_eval_users_is_one_fixed_sample_of_validation_users(engine):
    data = random_dataset(2, 40, (12, 9))
    vectors = untied_vectors(data, 2)
    got = evaluate(engine, data, vectors, ks=5, eval_users=15)
    # The sample is the users whose vectors matter.
    sample = set()
    for user in range(data.n_users):
        flipped = vectors.users.clone()
        flipped[user] *= -1
        if evaluate(engine, data, vectors._replace(users=flipped), ks=5, eval_users=15) != got:
            sample.add(user)
    assert len(sample) == 15
    assert got == pytest.approx(expected(data, vectors, [5], users=sample))
    for split, size in (("test", 15), ("valid", 1000)):
        got = evaluate(engine, data, vectors, split, ks=5, eval_users=size)
        assert got == pytest.approx(expected(data, vectors, [5], split))


def test_a_split_that_cannot_be_scored_is_refused():
    data = dataset((2, 2), train=[[0], [2]], valid=[[1], [3]], test=[[], [1]])
    with pytest.raises(InputError, match="'g1' has nothing held out in the test"):
        Evaluator(resolve({"ks": 1}), data, "test", CPU)
    with pytest.raises(InputError, match="Raise eval_users"):
        Evaluator(resolve({"ks": 1, "eval_users": 1}), data, "valid", CPU)
    with pytest.raises(InputError, match="no test split"):
        Evaluator(resolve({"ks": 1}), replace(data, test=None), "test", CPU)


def test_metric_keys():
    assert parse_metric("recall_disp_at_30") == ("recall_disp", 30)
    assert higher_is_better("ndcg_at_5") and higher_is_better("coverage_at_5")
    minimised = "recall_disp", "exposure_disp", "rsp", "gini"
    assert not any(higher_is_better(f"{name}_at_5") for name in minimised)
    with pytest.raises(InputError, match="Did you mean 'ndcg_at_10'"):
        parse_metric("NDCG@10")
    with pytest.raises(InputError, match="Unknown metric"):
        parse_metric("ndcg_at_0")
