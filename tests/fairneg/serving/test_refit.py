"""Training on all interactions, and the model card."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from fairneg import Trainer, load_model, refit, save_model, train
from fairneg.methods.stratified import Stratified
from tests.support.datasets import biased_dataset, item_sets
from tests.support.engines import advance

DATA, SMALL = biased_dataset(), {"dim": 8, "ks": 5, "device": "cpu", "epochs": 6}


@pytest.mark.parametrize("method", ["uns", "ease", "ials", "fairneg"])
def test_a_refit_equals_training_on_the_merged_splits_for_the_best_epochs(method):
    result = train(DATA, SMALL, method=method, seed=3)
    merged = Trainer(replace(DATA, train=DATA.all_interactions()), result.config, seed=3)
    expected = advance(merged, result.best_epoch).method.current_scorer()
    refitted = refit(result)
    assert all(map(torch.equal, refitted.embeddings, expected))
    assert (refitted.test, refitted.to_dict()["refit"]) == (result.test, True)


def test_the_groups_sampling_weights_follow_those_of_the_split(monkeypatch):
    result, used = train(DATA, SMALL, method="stratified", max_disparity=0), []
    negatives = Stratified.negatives
    monkeypatch.setattr(Stratified, "negatives", lambda s: used.append(s.p[0]) or negatives(s))
    refit(replace(result, best_epoch=6))
    recorded = [row["p/g0"] for row in result.history]
    assert np.ptp(recorded) > 0.05 and used == pytest.approx(recorded, abs=0.01)


def test_a_refitted_model_keeps_its_weights_knows_every_item_and_says_so(tmp_path):
    data = replace(DATA, group_names=("<b>|x", "plain"))
    result = train(data, SMALL, method="ease", rerank=0)
    plain, whole = save_model(result, tmp_path / "a"), save_model(refit(result), tmp_path / "b")
    assert whole["reranking"] == plain["reranking"] and whole["test"] == plain["test"]
    listed = load_model(tmp_path / "b").recommend("u0", 60, exclude="train")["item"]
    known = set().union(*(item_sets(split)[0] for split in data.splits.values()))
    assert set(listed) == {f"i{item}" for item in range(60) if item not in known}
    cards = [(tmp_path / name / "MODEL_CARD.md").read_text() for name in "ab"]
    assert ["trained on the split" in card for card in cards] == [False, True]
    low, high = result.test_interval["recall_at_5/<b>|x"]
    recall = f"{result.test['recall_at_5/<b>|x']:.3f} ({low:.3f} to {high:.3f})"
    assert any(
        line.startswith(r"| \<b\>\|x | 36 |") and recall in line for line in cards[0].splitlines()
    )
