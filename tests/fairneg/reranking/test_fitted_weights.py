"""The fitted weights, against a search over a grid of weights."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

from fairneg import Trainer, load_data, train
from tests.support.datasets import biased_dataset, dense, with_scores
from tests.support.engines import advance
from tests.support.own_methods import LOGITS, PROBABILITIES, UNDECLARED
from tests.support.saved_lists import served_metrics

K = 8
TWO, THREE = (24, 16), (16, 12, 12)


def measure(data, all_weighted_scores):
    """Return the validation NDCG and both disparities under each of several score matrices."""
    held_out, known = dense(data, data.valid), dense(data, data.train)
    users, groups, gains = held_out.any(1), data.item_groups, 1 / np.log2(np.arange(K) + 2)
    held_out, masks = held_out[users], np.where(known[users], -np.inf, 0)
    ideal = gains.cumsum()[np.minimum(held_out.sum(1).astype(int), K) - 1]
    rows = []
    for scores in all_weighted_scores:
        top = np.argsort(-(scores[users] + masks), axis=1)[:, :K]
        hits, listed = np.take_along_axis(held_out, top, 1), groups[top].ravel()
        recalls = np.bincount(listed, hits.ravel(), data.n_groups) / np.bincount(
            groups, held_out.sum(0)
        )
        exposures = np.bincount(listed, np.tile(gains, len(top)), data.n_groups) / np.bincount(
            groups
        )
        rows.append(
            [(hits @ gains / ideal).mean(), *(x.std() / x.mean() for x in (recalls, exposures))]
        )
    return dict(zip(("ndcg", "recall", "exposure"), np.array(rows).T, strict=True))


@cache
def problem(group_sizes, method):
    """Return data with the true scores on the method's scale, and the results of a grid."""
    data = biased_dataset(0, 1000, group_sizes)
    logits = np.array(data.origin["scores"])
    steps = np.linspace(-0.4, 1.6, 101 if len(group_sizes) == 2 else 26)
    shifts = [np.array([0, *s])[data.item_groups] for s in product(steps, repeat=data.n_groups - 1)]
    if method == LOGITS:
        return data, measure(data, (logits + shift for shift in shifts))
    scores = expit(logits)
    return with_scores(data, scores), measure(data, (scores * np.exp(shift) for shift in shifts))


@pytest.mark.parametrize("group_sizes", [TWO, THREE])
@pytest.mark.parametrize("method", [LOGITS, PROBABILITIES], ids=["logit", "probability"])
@pytest.mark.parametrize("parity", ["recall", "exposure"])
def test_weights_are_within_the_bound_and_near_the_best_of_a_grid(group_sizes, method, parity):
    data, grid = problem(group_sizes, method)
    scores, groups = np.array(data.origin["scores"]), data.item_groups
    trainer = advance(Trainer(data, {"method": method, "ks": [K, 3], "rerank_for": parity}))
    for reranking in trainer.rerank([0.05, 0.15, 0.3, 2]):
        weights, bound = reranking.weights, reranking.bound
        got = measure(data, [scores * weights.multipliers[groups] + weights.offsets[groups]])
        assert reranking.fitted_disparity == pytest.approx(got[parity][0], abs=1e-9)
        assert reranking.reached and got[parity][0] <= bound and not reranking.warnings()
        # The best of hundreds of points also fits the noise of the split.
        assert got["ndcg"][0] > 0.985 * grid["ndcg"][grid[parity] <= bound].max()
        assert trainer.reranked_ndcg(bound) == pytest.approx(got["ndcg"][0], rel=0.01)


def test_a_bound_on_exposure_holds_on_the_test_split():
    settings = {"method": LOGITS, "ks": K, "rerank_for": "exposure"}
    data, key = biased_dataset(0, 1000, THREE), f"exposure_disp_at_{K}"
    result = train(data, settings, rerank=0.1)
    assert train(data, settings).test[key] > 0.3
    assert served_metrics(result, "test")[key] == pytest.approx(0.1, abs=0.03)
    assert result.valid[key] == pytest.approx(0.1, abs=0.03)
    assert result.to_dict()["reranking"]["for"] == "exposure"


@pytest.mark.parametrize(("declared", "scale"), [(LOGITS, "logit"), (PROBABILITIES, "probability")])
def test_a_method_without_a_declared_scale_gets_the_right_one(declared, scale):
    data, _ = problem(TWO, declared)
    own, expected = (train(data, method=m, ks=K, rerank=0.05) for m in (UNDECLARED, declared))
    assert own.reranking.weights.scale == scale
    assert own.test == expected.test == pytest.approx(served_metrics(own, "test"), abs=1e-9)


@pytest.mark.parametrize(
    ("method", "factor", "shift"),
    [(LOGITS, 2**-20, 0), (LOGITS, 2**20, 0), (LOGITS, 1, -100), (PROBABILITIES, 2**-30, 0)],
)
def test_the_unit_of_the_scores_does_not_matter(method, factor, shift):
    data, _ = problem(TWO, method)
    scaled = with_scores(data, factor * np.array(data.origin["scores"]) + shift)
    got, expected = (train(each, method=method, ks=K, rerank=0.1) for each in (scaled, data))
    assert got.test == pytest.approx(expected.test, abs=0.01)


def test_a_small_group_is_shrunk_and_warned_of(caplog):
    def rerank(n_users):
        data = biased_dataset(0, n_users, (20, 18, 2))
        underrated = np.array(data.origin["scores"]) - 4 * (data.item_groups == 2)
        return train(with_scores(data, underrated), method=LOGITS, ks=K, rerank=0).reranking

    many = rerank(3000)
    assert many.small_groups == () and "too small" not in caplog.text
    few = rerank(300)
    assert few.small_groups == ("g2",) and "too small to balance: 'g2'" in caplog.text
    lifts = [each.weights.offsets[2] - each.weights.offsets[0] for each in (few, many)]
    assert 0 < lifts[0] < lifts[1] - 0.5
    assert many.fitted_disparity < 0.02 and few.fitted_disparity > 0.2


def test_an_unreachable_bound_warns_and_gives_the_nearest_point(caplog):
    data = biased_dataset(0, 1000, TWO)
    scores = expit(np.array(data.origin["scores"]))
    scores[:, 24:] *= scores[:, 24:] > 0.4  # No multiplier lifts a score of 0.
    data = with_scores(data, scores)
    shifts = np.linspace(0, 8, 33)[:, None] * data.item_groups
    nearest = measure(data, (scores * np.exp(shift) for shift in shifts))["recall"].min()
    result = train(data, method=PROBABILITIES, ks=K, rerank=0.01)
    assert nearest > 0.1 and not result.reranking.reached
    assert served_metrics(result, "valid")[f"recall_disp_at_{K}"] == pytest.approx(
        nearest, abs=0.005
    )
    assert "No group weights bring the recall disparity within 0.01" in caplog.text
    assert f"{result.reranking.fitted_disparity:.3f}" in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_a_missed_bound_is_never_worse_than_the_model_in_both(seed):
    data = biased_dataset(seed, 40, (20, 10, 6, 4))
    scores = np.random.default_rng(seed).normal(size=(data.n_users, data.n_items))
    trainer = Trainer(with_scores(data, scores), {"method": LOGITS, "ks": K})
    own, ndcg, disparity = trainer.step(), f"ndcg_at_{K}", f"recall_disp_at_{K}"
    missed = [each for each in trainer.rerank([0, 0.02, 0.1]) if each.missed_bound]
    assert missed
    for each in missed:
        assert "not_reached" in each.warnings() and each.to_dict(data.group_names)["missed_bound"]
        is_unchanged = not each.weights.shifts.any() and each.valid[ndcg] == own[ndcg]
        assert (
            is_unchanged or each.valid[ndcg] > own[ndcg] or each.valid[disparity] < own[disparity]
        )


def test_a_bound_that_holds_only_on_the_fitted_users_is_missed(real_data, caplog):
    data = load_data(real_data / "steam-publisher.csv", max_groups=8)
    result = train(data, method="ease", rerank=0.04)
    assert result.reranking.reached and result.reranking.missed_bound
    assert result.test["recall_disp_at_20"] > 0.15
    assert f"On others it is {result.valid['recall_disp_at_20']:.3f}" in caplog.text
    assert len(repr(result.reranking)) < 160
