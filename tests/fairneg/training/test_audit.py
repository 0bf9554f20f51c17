"""Outside lists get the metrics that others compute, and are re-ranked and served as any model."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import pytrec_eval
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fairneg
from benchmarks.outside_libraries import implicit_lists
from fairneg import InputError
from fairneg.evaluation import Evaluator
from fairneg.training.resolve_config import resolve
from tests.support import oracles
from tests.support.datasets import (
    biased_dataset,
    dataset,
    dense,
    item_sets,
    overlapping_dataset,
    random_dataset,
    with_user_groups,
)

TREC = {"ndcg": "ndcg_cut_5", "precision": "P_5", "recall": "recall_5", "map": "map_cut_5"}
TREC |= {"hit_rate": "success_5"}


def frame_of(data, scores):
    """Return the finite cells of a users x items matrix as rows."""
    users, items = np.isfinite(scores).nonzero()
    ids = np.array(data.user_ids)[users], np.array(data.item_ids)[items]
    return pd.DataFrame({"user": ids[0], "item": ids[1], "score": scores[users, items]})


def sparse_scores(data, seed, share=0.5):
    """Return distinct scores for some items, which are higher for group 0 and for held-out ones."""
    rng, shape = np.random.default_rng(seed), (data.n_users, data.n_items)
    liked = dense(data, data.valid) + dense(data, data.test)
    scores = rng.normal(size=shape) + liked + (data.item_groups == 0)
    is_listed = rng.random(shape) < 2 * share * rng.random((data.n_users, 1))
    return np.where(is_listed, scores, -np.inf).astype(np.float32)


class Table:
    def __init__(self, scores):
        self.table = torch.tensor(scores)

    def scores(self, users):
        return self.table[users]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_trec_run_gets_the_metrics_of_trec_eval(tmp_path_factory, seed):
    data, file = random_dataset(seed, 40, (9, 12)), tmp_path_factory.mktemp("run") / "run.trec"
    scores = np.where(dense(data, data.train), -np.inf, sparse_scores(data, seed))
    scores[5] = -np.inf
    rows = frame_of(data, scores).itertuples()
    file.write_text("".join(f"{r.user} Q0 {r.item} 0 {r.score} mine\n" for r in rows))
    audit, run = fairneg.evaluate(file, data, ks=[5, 21]), pytrec_eval.parse_run(file.open())
    for split, ours in ((data.valid, audit.valid), (data.test, audit.test)):
        held_out = zip(data.user_ids, item_sets(split), strict=True)
        qrels = {user: {data.item_ids[i]: 1 for i in items} for user, items in held_out if items}
        theirs = pytrec_eval.RelevanceEvaluator(qrels, {*TREC.values(), "recip_rank"}).evaluate(run)
        keys = {f"{name}_at_5": key for name, key in TREC.items()} | {"mrr_at_21": "recip_rank"}
        for key, measure in keys.items():  # As with trec_eval -c, a missing list counts as 0.
            assert ours[key] == pytest.approx(sum(u[measure] for u in theirs.values()) / len(qrels))


def test_the_lists_of_implicit_get_its_own_ndcg(tmp_path):
    data = biased_dataset()
    theirs = implicit_lists(data, tmp_path / "lists.csv", k=10)
    ours = fairneg.evaluate(tmp_path / "lists.csv", data, ks=10).test
    assert theirs["ndcg"] > 0.05
    assert ours["ndcg_at_10"] == pytest.approx(theirs["ndcg"])


def test_every_metric_of_short_lists_is_the_oracles(monkeypatch):
    monkeypatch.setattr("fairneg.evaluation.list_ranker._BLOCK_ENTRIES", 64)
    data = replace(with_user_groups(random_dataset(3, 90, (8, 5, 7))), min_group_users=2)
    scores = sparse_scores(data, 0, share=0.3)
    audit = fairneg.evaluate(frame_of(data, scores), data, ks=6)
    unlisted = (set(np.flatnonzero(row == -np.inf)) for row in scores)
    known = [a | b for a, b in zip(item_sets(data.train), unlisted, strict=True)]
    groups = data.item_groups.tolist(), 6, oracles.user_groups_of(data)
    expected = oracles.metrics(scores, known, item_sets(data.test), *groups)
    del expected["rsp_at_6"]  # The oracle takes an unlisted item for one that could not be listed.
    assert {key: audit.test[key] for key in expected} == pytest.approx(expected)
    evaluator = Evaluator(resolve({"ks": 6, "engine": "torch"}), data, "test", torch.device("cpu"))
    metrics, error = evaluator.with_error(Table(scores))
    assert audit.test == pytest.approx(metrics)
    for key, interval in error.intervals(metrics).items():
        assert audit.test_interval[key] == pytest.approx(interval, abs=1e-4)


def test_what_was_found_and_how_it_counts(caplog):
    data = dataset((3, 3), [[0], [1], [2], []], [[1], [4], [3], [5]], [[4], [2], [], [0]])
    rows = [("u0", "i0", 9), ("u0", "new", 8), ("u0", "i4", 5), ("u0", "i1", 5), ("u0", "i4", 1)]
    rows += [("u1", "i2", 3), ("u1", "i3", -np.inf), ("u2", "i2", 1), ("nobody", "i1", 1)]
    audit = fairneg.evaluate(pd.DataFrame(rows, columns=["user", "item", "score"]), data, ks=2)
    split = {
        "short_lists": 1,
        "users_without_list": 1,
        "training_items": 1,
        "has_held_out_items": True,
    }
    assert json.loads(json.dumps(audit.to_dict()))["found"] == {
        **{"rows": 9, "order": "score", "has_scores": True, "k": 2},
        **{"ties": 1, "repeated_items": 1, "filtered_items": 1},
        **{"unknown_users": 1, "unknown_items": 1, "unknown_item_rows": 1},
        "examples": {"unknown_users": ["nobody"], "unknown_items": ["new"]},
        "valid": split | {"users": 4, "users_without_list": 2, "training_items": 2},
        "test": split | {"users": 3},
        **{"bound": None, "too_few_candidates": []},
    }
    # The tie leaves i4 above i1, and two of the three test users have a hit at the top.
    assert audit.test["ndcg_at_2"] == pytest.approx(2 / 3)
    assert audit.test["precision_at_2"] == pytest.approx(1 / 3)
    assert audit.test["coverage_at_2"] == pytest.approx(3 / 6)
    assert len(caplog.records) == 8
    assert audit.to_dict().keys() - fairneg.train(data, method="pop", ks=2).to_dict().keys() == {
        "found"
    }


def test_lists_without_any_hit_or_any_evaluated_user_are_still_measured(caplog):
    data = dataset((2, 2), [[0], [0], [0]], [[1], [2], []], [[2], [1], []])
    audit = fairneg.evaluate(pd.DataFrame({"user": ["u2"], "item": ["i3"]}), data, ks=2, rerank=0)
    assert json.dumps(audit.to_dict(), allow_nan=False)
    assert audit.test["ndcg_at_2"] == audit.test["coverage_at_2"] == 0
    assert "No list has a validation item" in caplog.text


POLICIES = [("recall", 0.05), ("exposure", 0.1), ("intersection", 0.1), ("exposure_floor", 0.8)]


@pytest.mark.parametrize(
    ("policy", "bound", "overlaps"),
    [
        (*POLICIES[0], False),
        *(pytest.param(*each, False, marks=pytest.mark.slow) for each in POLICIES[1:]),
        pytest.param(*POLICIES[0], True, marks=pytest.mark.slow),
    ],
)
def test_reranking_equals_that_of_the_dense_scores_and_is_served(policy, bound, overlaps, tmp_path):
    data = overlapping_dataset()[0] if overlaps else with_user_groups(biased_dataset())
    scores, options = sparse_scores(data, 1), {"ks": 5, "rerank": bound, "rerank_for": policy}
    scores[:3] = -np.inf
    audit = fairneg.evaluate(frame_of(data, scores), data, options)
    trainer = fairneg.Trainer(data, {"method": "pop", **options})
    trainer.method._fitted, trainer.method.rerank_scale = Table(scores), None
    trainer.step()
    assert audit.reranking.weights.changes_lists
    assert audit.valid == pytest.approx(trainer.result().valid)
    assert audit.test == pytest.approx(trainer.result().test)
    fairneg.save_model(audit, tmp_path)
    served = fairneg.load_model(tmp_path).recommend(k=5, exclude="train")
    assert len(served.merge(frame_of(data, scores), on=["user", "item"])) == len(served)
    assert fairneg.evaluate(served, data, ks=5).test == pytest.approx(audit.test)


@pytest.mark.parametrize(
    ("policy", "bound"), [*POLICIES[:2], pytest.param(*POLICIES[3], marks=pytest.mark.slow)]
)
def test_a_group_with_too_few_candidates_is_named(policy, bound, caplog):
    data = biased_dataset()
    scores, options = sparse_scores(data, 2), {"ks": 5, "rerank": bound, "rerank_for": policy}
    assert fairneg.evaluate(frame_of(data, scores), data, options).found.too_few_candidates == []
    scores[20:, data.item_groups == 1] = -np.inf
    audit = fairneg.evaluate(frame_of(data, scores), data, options)
    assert audit.found.too_few_candidates == ["g1"]
    assert audit.reranking.missed_bound
    assert "Too few candidates" in caplog.text


def test_numbers_match_ids_however_a_spreadsheet_spells_them():
    data = replace(dataset((1, 1), [[], []], [[0], [1]], [[1], [0]]), user_ids=("1", "2"))
    lists = pd.DataFrame({"user": ["1.0", "2", "2.0"], "item": ["i1", "i0", "i1"]})
    audit = fairneg.evaluate(lists, data, ks=1)
    assert (audit.test["ndcg_at_1"], audit.found.examples["unknown_users"]) == (1, ["2.0"])


@pytest.mark.parametrize(
    ("lists", "options", "message"),
    [
        (pd.DataFrame({"user": [0], "item": ["i0"]}), {}, "No user of the DataFrame, such as '0'"),
        (pd.DataFrame({"user": ["u0"], "item": [0]}), {}, "No item of .* internal numbers"),
        (pd.DataFrame({"user": ["u0", "x"], "item": ["y", "i0"]}), {}, "lists no item of tiny"),
        ("absent.csv", {}, "Cannot read absent.csv"),
        ("absent.csv", {"method": "ease"}, "method: the lists are evaluated as they are"),
        ([("u0", "i0")], {}, "cannot be a list"),
    ],
)
def test_bad_input_is_refused(lists, options, message):
    with pytest.raises(InputError, match=message):
        fairneg.evaluate(lists, random_dataset(0, 10, (3, 3)), options, ks=2)
