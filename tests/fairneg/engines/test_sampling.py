from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fairneg.engines.base
from fairneg import FairNegError, Negatives, Trainer
from tests.support.datasets import dataset, edge_case_dataset, item_sets, random_dataset
from tests.support.engines import BACKBONES, ENGINES_WITH_SLOW_TRITON, build_engine, randomise
from tests.support.oracles import all_scores, assert_draws_follow

pytestmark = pytest.mark.parametrize("engine", ENGINES_WITH_SLOW_TRITON)

P = np.array([0.6, 0.3, 0.1])
WEIGHTS = np.array([1, 5, 2, 9, 0.5, 3, 3, 7, 1])
FORMS = {
    "uniform": [{}],
    "group_p": [{"group_p": P}],
    "unnormalised group_p": [{"group_p": 40 * P}],
    "item_weights": [{"item_weights": WEIGHTS}],
    **{f"tau {tau}": [{"tau": tau}] for tau in (0.01, 0.05, 0.4, 10)},
    **{f"group_p, tau {tau}": [{"group_p": P, "tau": tau}] for tau in (0.01, 0.4)},
    "group_p, item_weights": [{"group_p": P, "item_weights": WEIGHTS}],
    "item_weights, tau": [{"item_weights": WEIGHTS, "tau": 0.3}],
    "candidates": [{"candidates": 4}],
    "everything": [{"group_p": P, "item_weights": WEIGHTS, "tau": 0.5, "candidates": 2}],
    "mixup": [{"group_p": P, "share": 0.7}, {"tau": 0.2, "share": 0.3}],
    "three parts": [{"share": 1}, {"item_weights": WEIGHTS, "share": 2}, {"tau": 0.1, "share": 4}],
    "an unused part": [{"tau": 0.1, "share": 0}, {"group_p": P}],
}


@pytest.fixture(autouse=True, scope="module")
def smallest_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(fairneg.engines.base._BLOCK_CELLS, "cpu", 1)
        yield


def mixture(parts):
    return [Negatives(**part) for part in parts]


def draws(engine, negatives):
    return torch.cat([engine.sample(negatives, seed).clone() for seed in range(4)])


@pytest.mark.parametrize("form", FORMS)
def test_draws_fit_their_equation(engine, form):
    data = edge_case_dataset()
    built = build_engine(engine, data, negatives=256)
    scores = all_scores(built.model.table, data, "mf")
    assert_draws_follow(draws(built, mixture(FORMS[form])), data, scores, FORMS[form])


@pytest.mark.parametrize(
    ("drawn", "claimed"),
    [({"tau": 0.4}, {"tau": 0.5}), ({"group_p": P}, {"group_p": [0.56, 0.33, 0.11]})],
)
def test_the_chi_square_test_notices_a_small_error(engine, drawn, claimed):
    data = edge_case_dataset()
    built = build_engine(engine, data, negatives=256)
    scores = all_scores(built.model.table, data, "mf")
    with pytest.raises(AssertionError, match="misfit"):
        assert_draws_follow(draws(built, Negatives(**drawn)), data, scores, [claimed])


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"method": "uns"}, lambda p: [{}]),
        ({"method": "fairstatic"}, lambda p: [{"group_p": p}]),
        ({"method": "fairneg", "beta": 1}, lambda p: [{"group_p": p}]),
        ({"method": "fairneg", "beta": 0, "tau": 0.2}, lambda p: [{"tau": 0.2}]),
        (
            {"method": "fairneg", "beta": 0.8, "tau": 0.1},
            lambda p: [{"group_p": p, "share": 0.8}, {"tau": 0.1, "share": 0.2}],
        ),
    ],
)
def test_methods_draw_as_the_paper_says(engine, backbone, settings, expected):
    data = edge_case_dataset()
    shared = {"engine": engine, "backbone": backbone, "device": "cpu", "dim": 5, "ks": 2}
    method = Trainer(data, shared | settings | {"negatives": 256}).method
    randomise(method.model, scale=1.5)
    counts = Counter(data.item_groups[item] for row in item_sets(data.train) for item in row)
    p = [counts[group] / counts.total() for group in range(3)]
    scores = all_scores(method.model.table, data, backbone)
    assert_draws_follow(draws(method.engine, method.negatives()), data, scores, expected(p))


@given(
    seed=st.integers(0, 2**32),
    n_users=st.integers(2, 140),
    per_pair=st.integers(1, 3),
    form=st.sampled_from(list(FORMS)),
    scale=st.sampled_from([0, 1, 100]),
)
def test_each_pair_gets_its_number_of_unseen_items(engine, seed, n_users, per_pair, form, scale):
    data = random_dataset(seed, n_users, (1, 2, 6), density=0.9)
    built = build_engine(engine, data, scale=scale, negatives=per_pair)
    triples, seen = built.sample(mixture(FORMS[form]), seed).tolist(), item_sets(data.train)
    pairs = {(u, i): per_pair for u, row in enumerate(seen) if len(row) < 9 for i in row}
    assert Counter((user, item) for user, item, _ in triples) == pairs
    assert all(0 <= item < 9 and item not in seen[user] for user, _, item in triples)


def test_triples_are_shuffled_by_the_seed(engine):
    built = build_engine(engine, edge_case_dataset(), negatives=20)
    first, other, again = (built.sample(mixture(FORMS["mixup"]), s).clone() for s in (1, 2, 1))
    assert torch.equal(first, again)
    users = first[:, 0].numpy()
    for related in (np.arange(len(users)), np.roll(users, 1), other[:, 0].numpy()):
        assert abs(np.corrcoef(users, related)[0, 1]) < 0.07


@pytest.mark.parametrize("tau", [None, 0.4])
@pytest.mark.parametrize("form", [{"group_p": [1, 0]}, {"item_weights": [1, 1, 0, 0]}])
def test_weight_zero_is_drawn_only_when_nothing_else_is_left(engine, form, tau):
    built = build_engine(engine, dataset((2, 2), [[0], [0, 1]]), negatives=200)
    drawn = {(u, j) for u, _, j in built.sample(Negatives(**form, tau=tau), 0).tolist()}
    assert drawn == {(0, 1), (1, 2), (1, 3)}


@pytest.mark.parametrize("form", FORMS)
def test_no_triple_when_every_user_has_everything_or_nothing(engine, form):
    built = build_engine(engine, dataset((3, 2, 4), [range(9), []]))
    triples = built.sample(mixture(FORMS[form]), 0)
    assert triples.shape == (0, 3)
    assert built.fit(triples)["loss"] == 0


@pytest.mark.parametrize(
    "parts",
    [
        [],
        [{"share": 0}],
        [{}, {"share": -1}],
        [{}, {"share": np.nan}],
        [{}, {"share": np.inf}],
        [{"tau": 0}],
        [{"tau": np.nan}],
        [{"candidates": 0}],
        [{"group_p": [0.5, 0.5]}],
        [{"group_p": [0, 0, 0]}],
        [{"group_p": [1, -1, 1]}],
        [{"item_weights": WEIGHTS * np.nan}],
    ],
)
def test_an_impossible_distribution_is_refused(engine, parts):
    with pytest.raises(FairNegError):
        build_engine(engine, edge_case_dataset()).sample(mixture(parts), 0)
