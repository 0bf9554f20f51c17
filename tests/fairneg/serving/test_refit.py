"""Training on all interactions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from fairneg import Trainer, load_data, load_model, refit, save_model, train
from fairneg.data import save_data
from fairneg.methods.stratified import Stratified
from tests.support.datasets import biased_dataset, item_sets
from tests.support.engines import advance
from tests.support.rated_model import ratings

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


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two users, and one item of the first group, are only in the test file."""
    folder, rows = tmp_path_factory.mktemp("split"), ratings().drop(columns="rating")
    late = [("late", "10", "A"), ("late", "00", "A"), ("later", "00", "A"), ("later", "13", "B")]
    test = pd.concat([rows[::4], pd.DataFrame(late, columns=rows.columns)])
    rows.drop(rows.index[::4]).to_csv(folder / "a.csv", index=False)
    test.to_csv(folder / "b.csv", index=False)
    return folder / "a.csv", folder / "b.csv", pd.concat([rows, test]).drop_duplicates()


@pytest.mark.parametrize("options", [{}, {"head_share": 0.3}])
def test_a_refit_knows_the_users_and_items_that_only_the_test_file_has(files, options, tmp_path):
    source, test, rows = files
    save_data(load_data(source, test=test, **options), tmp_path / "data")
    result = train(tmp_path / "data", method="ease", ks=3, l2=1, user_power=0, item_power=0)
    assert "late" not in result.data.user_ids
    save_model(refit(result), tmp_path / "model")
    lists = load_model(tmp_path / "model").recommend(k=99)
    # EASE in closed form, on every row of both files.
    seen = pd.crosstab(rows["user"], rows["item"])
    inverse = np.linalg.inv(seen.T @ seen + seen.sum().mean() * np.eye(seen.shape[1]))
    scores = (seen @ (np.eye(len(inverse)) - inverse / np.diag(inverse))).set_axis(
        seen.columns, axis=1
    )
    expected = scores.mask(seen > 0).stack().dropna().to_dict()
    assert lists.set_index(["user", "item"])["score"].to_dict() == pytest.approx(expected, abs=1e-4)


def test_a_refit_of_embeddings_serves_them_under_the_group_weights(files, tmp_path):
    users = pd.DataFrame({"user": files[2]["user"].unique()}).assign(group=lambda u: u.index % 2)
    data = load_data(files[0], test=files[1], users=users)
    save_model(refit(train(data, SMALL, method="uns", rerank=0)), tmp_path / "model")
    listed = load_model(tmp_path / "model").recommend("late", 99)["item"]
    assert set(listed) == set(files[2]["item"]) - {"10", "00"}


def test_data_that_an_earlier_release_stored_without_them_gets_a_warning(files, caplog):
    data = replace(load_data(files[0], test=files[1]), test_only=())
    assert refit(train(data, method="ease", ks=3)).data is data
    assert "The refit lacks the users who are only in the test file" in caplog.text
