"""Overlap, attributes, floors and user groups: against served lists and linear programs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

from fairneg import InputError, Trainer, load_model, refit, save_model, train
from fairneg.data import generate
from fairneg.evaluation import select_users
from fairneg.reranking import floor_solver
from fairneg.reranking.lists import scored_items, weighted_lists
from fairneg.reranking.weights import GroupWeights
from fairneg.scorers.reweighting import reweighted
from tests.support.datasets import (
    biased_dataset,
    dense,
    overlapping_dataset,
    with_memberships,
    with_scores,
    with_user_groups,
)
from tests.support.engines import ENGINES, advance
from tests.support.own_methods import LOGITS, PROBABILITIES
from tests.support.saved_lists import served_metrics, served_ranks

K = 6
GAINS = 1 / np.log2(np.arange(K) + 2)
FLOORS = {"ks": [K], "rerank_for": "exposure_floor"}
ATTRIBUTES = {"genre": slice(0, 3), "city": slice(3, 5)}


def spread(rates):
    return rates.std() / rates.mean()


def by_definition(data, members, ranks, spans, targets=None):
    """Return the group metrics on test, from dense matrices."""
    held_out, unseen = dense(data, data.test), 1 - dense(data, data.train)
    users = held_out.any(1)
    held_out, unseen, ranks = held_out[users], unseen[users], ranks[users]
    recalls = (held_out * (ranks <= K)).sum(0) @ members / (held_out.sum(0) @ members)
    exposure, sizes = (1 / np.log2(ranks + 1)).sum(0) @ members, members.sum(0)
    listed = (ranks <= K).sum(0) @ members / (unseen.sum(0) @ members)
    found = {f"recall_at_{K}/g{g}": value for g, value in enumerate(recalls)}
    found[f"precision_at_{K}"] = (held_out * (ranks <= K)).sum(1).mean() / K
    parts = {}
    for attribute, span in spans.items():
        shares = exposure[span] / exposure[span].sum()
        wanted = sizes[span] / sizes[span].sum() if targets is None else targets[span]
        parts[attribute] = {
            "recall_disp": spread(recalls[span]),
            "recall_min": recalls[span].min(),
            "recall_avg": recalls[span].mean(),
            "exposure_disp": spread(exposure[span] / sizes[span]),
            "rsp": spread(listed[span]),
            "exposure_min": (shares[wanted > 0] / wanted[wanted > 0]).min(),
        }
    for name in parts[attribute]:
        values = {f"{name}_at_{K}/{attribute}": part[name] for attribute, part in parts.items()}
        worst = max if name in ("recall_disp", "exposure_disp", "rsp") else min
        found |= {f"{name}_at_{K}": worst(values.values())} | (values if len(parts) > 1 else {})
    return found


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("with_city", [False, True])
@pytest.mark.parametrize(
    "policy",
    [{}, {"rerank": 0.05}, {"rerank": 0.05, "rerank_for": "exposure"}, FLOORS | {"rerank": 0.9}],
)
def test_reported_metrics_are_those_of_the_served_lists(engine, with_city, policy):
    data, members = overlapping_dataset(with_city=with_city)
    result = train(data, policy, method="ease", ks=[K, 9], engine=engine)
    spans = ATTRIBUTES if with_city else {"": slice(None)}
    expected = by_definition(data, members, served_ranks(result, K), spans)
    assert {key: result.test[key] for key in expected} == pytest.approx(expected, abs=1e-9)
    assert all(low < high for low, high in map(result.test_interval.get, expected))
    assert result.valid.keys() == result.test.keys()


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_holds_for_each_attribute(seed):
    data, _ = overlapping_dataset(seed, 2500, with_city=True)
    own, result = (train(data, method=LOGITS, ks=K, rerank=bound) for bound in (None, 0.03))
    assert result.reranking.reached and result.test_by_group.binds.any()
    for key in (f"recall_disp_at_{K}/{attribute}" for attribute in ATTRIBUTES):
        assert result.test[key] < 0.08 and result.test[key] < own.test[key]
        assert result.valid[key] <= result.valid[f"recall_disp_at_{K}"]


def linear_optimum(data, relevance, gains, constraints, bounds):
    """Return the most relevance x gain of fractional lists, within linear constraints.

    A constraint has a (users, items, ranks) array of coefficients.
    """
    n_users, n_items = relevance.shape
    one_rank = sparse.kron(sparse.eye(n_users * n_items), np.ones((1, K)))
    one_item = sparse.kron(sparse.eye(n_users), np.tile(np.eye(K), n_items))
    rows = sparse.vstack([one_rank, sparse.csr_array([each.ravel() for each in constraints])])
    limits = np.append(1 - dense(data, data.train).ravel(), bounds)
    value = -(relevance[..., None] * gains).ravel()
    return -linprog(value, rows, limits, one_item, np.ones(n_users * K)).fun


@pytest.mark.slow
@pytest.mark.parametrize("overlaps", [False, True])
@pytest.mark.parametrize("floor", [0.6, 0.9])
def test_floors_are_within_a_hundredth_of_a_linear_programs_optimum(overlaps, floor, monkeypatch):
    """Each user's scores count in that user's own unit."""
    monkeypatch.setattr(floor_solver, "MARGIN", 0.01)
    monkeypatch.setattr(floor_solver, "_SHORT_HISTORY", 1e-3)
    data = biased_dataset(1, 100, (16, 10, 6, 4, 4))
    members = np.eye(5)[data.item_groups]
    if overlaps:
        data, members = overlapping_dataset(1, 100)
    relevance = expit(np.array(data.origin["scores"]) - 1.5 * members[:, -1])
    result = train(with_scores(data, relevance), FLOORS, method=PROBABILITIES, rerank=floor)
    gains, targets = 1 / np.log2(served_ranks(result, K) + 1), members.sum(0) / members.sum()
    exposure = gains.sum(0) @ members
    assert result.history[0][f"exposure_min_at_{K}"] < floor - 0.1
    assert (exposure / exposure.sum() / targets).min() >= 0.99 * floor
    shortfalls = floor * members.sum(1, keepdims=True) * targets - members
    constraints = [np.ones((100, 1, 1)) * column[:, None] * GAINS for column in shortfalls.T]
    relevance = relevance / result.reranking.weights.user_scales[:, None]
    best = linear_optimum(data, relevance, GAINS, constraints, np.zeros(len(targets)))
    assert 0.99 * best < (gains * relevance).sum() < 1.002 * best


@pytest.mark.slow
def test_overlapping_parity_is_within_a_hundredth_of_a_linear_programs_optimum():
    """The optimum is the most expected hits of any lists with as many in each group."""
    data, members = overlapping_dataset(2, 900)
    relevance = expit(np.array(data.origin["scores"]))
    result = train(with_scores(data, relevance), method=PROBABILITIES, ks=K, rerank=0.02)
    assert result.reranking.reached and result.history[0][f"recall_disp_at_{K}"] > 0.1
    few = replace(data, train=select_users(data.train, np.arange(120)))
    ranks, relevance = served_ranks(result, K)[:120], relevance[:120]
    hits = ((ranks <= K) * relevance).sum(0) @ members
    constraints = [-(relevance * column)[..., None] * np.ones(K) for column in members.T]
    best = linear_optimum(few, relevance, np.ones(K), constraints, -hits)
    assert 0.99 * best < relevance[ranks <= K].sum() <= best + 1e-6


def test_targets_replace_the_shares_of_the_catalogue():
    data, members = overlapping_dataset()
    data = replace(data, targets=np.array([0, 0.1, 0.6]))
    result = train(data, FLOORS, method=LOGITS, rerank=0.95)
    expected = by_definition(data, members, served_ranks(result, K), {"": slice(3)}, data.targets)
    assert result.test[f"exposure_min_at_{K}"] == pytest.approx(expected[f"exposure_min_at_{K}"])
    assert result.test[f"exposure_min_at_{K}"] == pytest.approx(0.95, abs=0.03)
    assert result.test_by_group.binds.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("groups", "targets", "floor", "cause"),
    [
        ([[0]] * 30 + [[1]] * 30, None, 1.2, "together they take 120%"),
        ([[0]] * 59 + [[1]], [0.5, 0.5], 0.9, "'g1' must get 45.0% .* 30.3% even at the top"),
        ([[0]] * 58 + [[1], [2]], [0, 0.28, 0.28], 1, "'g1', 'g2' must get 56.0%"),
        ([[0]] * 30 + [[0, 1]] * 30, [0.2, 0.8], 0.9, "the groups overlap"),
    ],
)
def test_floors_that_cannot_all_be_met_are_refused_before_training(groups, targets, floor, cause):
    data = replace(
        with_memberships(biased_dataset(), groups), targets=targets and np.array(targets)
    )
    with pytest.raises(InputError, match=f"cannot all be met: {cause}"):
        Trainer(data, FLOORS | {"rerank": floor})
    assert Trainer(data, FLOORS | {"rerank": 0.5})


@pytest.fixture(scope="module")
def sellers():
    return generate(users=1500, items=1500, interactions=30_000, groups=1200)


@pytest.mark.parametrize("method", ["sparse_ease", "fairneg", "pop"])
def test_every_one_of_many_groups_gets_its_floor(sellers, method, tmp_path):
    result = train(
        sellers, FLOORS, method=method, rerank=0.5, **({"epochs": 3} if method == "fairneg" else {})
    )
    assert result.history[-1][f"exposure_min_at_{K}"] == 0 and not result.reranking.missed_bound
    assert not any("/" in key for key in {**result.test, **result.history[-1]})
    for fitted, exclude in ((result, "train"), (refit(result), "all")):
        gains = 1 / np.log2(served_ranks(fitted, K, exclude) + 1)
        shares = np.bincount(sellers.item_groups, gains.sum(0)) / gains.sum()
        lowest = (shares / np.bincount(sellers.item_groups) * sellers.n_items).min()
        assert lowest == pytest.approx(fitted.reranking.fitted_disparity) and lowest >= 0.495
    assert save_model(result, tmp_path)["version"] == 4
    assert "The 20 worst served of 1,200 groups" in (tmp_path / "MODEL_CARD.md").read_text()
    lists = [load_model(tmp_path).recommend(history=sellers.item_ids[:5]) for _ in range(2)]
    assert len(lists[0]) == 20 and lists[0].equals(lists[1])


def test_a_floor_does_not_depend_on_the_others_or_on_held_out_interactions(sellers):
    trainer = advance(Trainer(sellers, FLOORS | {"method": "sparse_ease"}))
    swapped = replace(sellers, valid=sellers.test, test=sellers.valid)
    alone = train(swapped, FLOORS, method="sparse_ease", rerank=0.4).reranking
    none, among, _ = trainer.rerank([0, 0.4, 0.7])
    assert among.weights.shifts.tolist() == alone.weights.shifts.tolist()
    assert among.test == pytest.approx(alone.valid) and not none.weights.changes_lists


def test_a_refit_for_test_gets_its_own_floors(sellers):
    result = train(sellers, FLOORS, method="sparse_ease", rerank=0.5, refit_for_test=True)
    gains = 1 / np.log2(served_ranks(result, K) + 1)[sellers.test.counts > 0]
    shares = np.bincount(sellers.item_groups, gains.sum(0)) / gains.sum()
    assert shares == pytest.approx(result.test_by_group.exposure) and result.reranking.reached


def test_too_many_groups_for_parity_name_the_way_out(sellers):
    with pytest.raises(InputError, match="1,200. Set rerank_for=exposure_floor"):
        Trainer(sellers, {"rerank": 0.1})
    with pytest.raises(InputError, match="recall steers up to 1,000 groups"):
        Trainer(sellers, {"feedback": "recall"})


@given(st.integers(0, 999), st.integers(1, 9), st.sampled_from([0, 0.5]))
def test_the_kernel_ranks_as_a_saved_model_does(seed, k, noise):
    data, rng = biased_dataset(0, 40, (5, 3)), np.random.default_rng(seed)
    scores = rng.choice([-np.inf, -1, 0, 0, 1, 2], (7, 8)).astype(np.float32)
    users, scales = rng.permutation(40)[:7], rng.random(40) if noise else None
    weights = GroupWeights(
        rng.choice(["logit", "probability"]), rng.integers(2, size=2) / 1, (), scales, noise
    )
    saved = dict(
        zip(("item_multipliers", "item_offsets"), weights.of_items(data.membership), strict=True)
    )
    saved |= {"floor": [noise, k], "user_scales": scales} if noise else {}
    values = np.pad(reweighted(scores, saved, users), ((0, 0), (0, 1)), constant_values=-np.inf)
    best = np.argsort(-values, axis=1, kind="stable")[:, :k]
    expected = np.where(np.take_along_axis(values, best, 1) > -np.inf, best, -1)
    shuffle, rows = np.random.default_rng(k).permuted, np.arange(7)
    items = shuffle(np.tile(np.arange(scores.shape[1], dtype=np.int32), (7, 1)), axis=1)
    shuffled = scored_items(np.take_along_axis(scores, items, 1), items)
    for candidates in (scored_items(scores), shuffled):
        any_places = np.pad(shuffle(items, axis=1), ((0, 0), (0, k)), constant_values=-1)[:, :k]
        for guesses in (None, any_places, any_places):  # The last are the lists themselves.
            lists = weighted_lists(candidates, rows, users, weights, data, k, guesses)
            assert (lists == expected).all()


@pytest.fixture(scope="module")
def by_user_group():
    """A model that underrates a different item group for each user group."""
    data = with_user_groups(biased_dataset(0, 3000, (24, 24)))
    scores = np.array(data.origin["scores"]) + 0.9 * data.item_groups
    scores -= 0.8 * (data.user_groups[:, None] == data.item_groups)
    data, settings = with_scores(data, scores), {"method": LOGITS, "ks": K, "rerank": 0.03}
    return train(data, settings), train(data, settings, rerank_for="intersection")


def test_weights_by_user_group_balance_what_shared_ones_cannot(by_user_group):
    (shared, own), key = by_user_group, f"intersection_disp_at_{K}"
    assert shared.test[key] > 0.25 and own.test[key] < 0.08 and 0.02 < own.valid[key] < 0.08
    assert own.test[f"ndcg_at_{K}"] > shared.test[f"ndcg_at_{K}"]
    assert served_metrics(own, "test") == pytest.approx(own.test, abs=1e-9)
    assert served_metrics(own, "valid")[key] == pytest.approx(own.reranking.fitted_disparity)


def test_a_served_model_takes_the_users_group_and_says_what_it_does_without(
    by_user_group, tmp_path, caplog
):
    for name, result in zip(("shared", "own"), by_user_group, strict=True):
        manifest = save_model(result, tmp_path / name)
    model, data = load_model(tmp_path / "own"), result.data
    assert manifest["version"] == 4 and list(manifest["reranking"]["user_groups"]) == ["A", "B"]
    stored, as_a, as_b = (model.recommend("u0", user_group=group) for group in (None, "A", "B"))
    assert stored.equals(as_a) and not stored.equals(as_b) and not caplog.text
    model.recommend(data.user_ids[data.user_groups.argmin()])
    assert "without a group get the weights that were fitted to all users: 1" in caplog.text
    with pytest.raises(InputError, match="cannot be 'C'. Choose from: A, B"):
        model.recommend("u0", user_group="C")
    with pytest.raises(InputError, match="do not depend on a user's group"):
        load_model(tmp_path / "shared").recommend("u0", user_group="A")
    with pytest.raises(InputError, match="no user groups"):
        Trainer(biased_dataset(), {"rerank": 0.1, "rerank_for": "intersection"})
