"""Event weights and `recency`, against dense solutions."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch

from fairneg import Trainer, load_data, load_model, refit, save_model, train
from fairneg.data.preprocessing.split import resplit
from fairneg.errors import InputError
from fairneg.methods import sparse_ease
from tests.support.dated import dated_rows, pairs_of, weights_of

ROWS = dated_rows(900)
DATES = {"split": "date", "valid_from": 60, "test_from": 80}
DATA = load_data(ROWS, **DATES, weight_col="stars")
BASE = {"ks": 5, "device": "cpu", "engine": "torch"}


def dense_weights(recency, column="stars"):
    """Return the training matrix and its weights, from the raw rows."""
    rows = ROWS[ROWS["time"] < 60]
    if column is None:
        rows = rows.groupby(["user", "item"], as_index=False)["time"].min().assign(stars=1.0)
    rows = rows.groupby(["user", "item", "time"], as_index=False)["stars"].sum()
    weights = np.zeros((DATA.n_users, DATA.n_items))
    for user, item, time, stars in rows.to_numpy():
        decay = 0.5 ** (recency * (rows["time"] > time).mean())
        weights[DATA.user_ids.index(user), DATA.item_ids.index(item)] += stars * decay
    return (weights > 0) * 1.0, weights / weights[weights > 0].mean()


def scores_of(data, **settings):
    scorer = train(data.without_test(), BASE | settings).embeddings
    return scorer.scores(torch.arange(data.n_users)).numpy()


@pytest.mark.parametrize("method", ["ease", "sparse_ease"])
@pytest.mark.parametrize(("column", "recency"), [("stars", 0), ("stars", 3), (None, 3)])
def test_ease_regresses_each_weighted_item_on_the_others(method, column, recency, monkeypatch):
    monkeypatch.setattr(sparse_ease, "_TOLERANCE", 1e-6)
    seen, weights = dense_weights(recency, column)
    users, items = seen.sum(1, keepdims=True) ** -0.25, seen.sum(0) ** -0.4
    inputs, targets = seen * users * items, weights * users * items
    ridge, solution = 1.5 * (inputs**2).sum(0).mean(), np.zeros((DATA.n_items, DATA.n_items))
    for item in range(DATA.n_items):
        others = np.arange(DATA.n_items) != item
        if method == "sparse_ease":
            others &= seen.T @ seen[:, item] > 0
        system = inputs[:, others].T @ inputs[:, others] + ridge * np.eye(others.sum())
        solution[others, item] = np.linalg.solve(system, inputs[:, others].T @ targets[:, item])
    data = load_data(ROWS, **DATES, weight_col=column)
    found = scores_of(data, method=method, l2=1.5, item_power=0.4, recency=recency)
    assert found == pytest.approx((seen * items) @ solution / items, abs=1e-4)


def test_the_graph_filter_takes_each_items_mean_weight():
    def filter_of(data):
        with_filter, without = (scores_of(data, method="sparse_ease", rank=r) for r in (4, 0))
        return with_filter - without

    seen, weights = dense_weights(0)
    plain = filter_of(load_data(ROWS, **DATES))
    assert filter_of(DATA) == pytest.approx(plain * weights.sum(0) / seen.sum(0), abs=1e-4)


def test_pop_sums_the_weights():
    assert scores_of(DATA, method="pop", recency=2)[0] == pytest.approx(dense_weights(2)[1].mean(0))


@pytest.mark.parametrize(("dim", "woodbury"), [(4, False), (40, True)])
def test_ials_solves_the_weighted_least_squares(dim, woodbury):
    settings = {"method": "ials", "dim": dim, "l2": 2, "recency": 2, "woodbury": woodbury}
    trainer = Trainer(DATA, BASE | settings)
    seen, weights = dense_weights(2)
    confidence = 1 + 29 * weights

    def solve(fixed, confidence, seen):
        systems = np.einsum("ri,id,ie->rde", confidence, fixed, fixed) + 2 * np.eye(dim)
        return np.linalg.solve(systems, ((confidence * seen) @ fixed)[..., None])[..., 0]

    users = solve(trainer.method.items.double().numpy(), confidence, seen)
    items = solve(users, confidence.T, seen.T)
    errors = confidence * (seen - users @ items.T) ** 2
    objective = errors.sum() + 2 * ((users**2).sum() + (items**2).sum())
    assert trainer.step()["loss"] == pytest.approx(objective / seen.sum(), rel=1e-3)
    assert trainer.method.items.numpy() == pytest.approx(items, abs=1e-3)


@pytest.mark.parametrize("method", ["pop", "ease", "sparse_ease", "ials"])
def test_a_served_model_gives_the_reported_lists(method, tmp_path):
    result = train(DATA, BASE, method=method, recency=4, refit_for_test=True)
    save_model(result, tmp_path / "model")
    lists = load_model(tmp_path / "model").recommend(k=5, exclude="train")
    held_out = pairs_of(DATA, "test")
    hits = held_out & set(zip(lists["user"], lists["item"], strict=True))
    precision = len(hits) / 5 / len({user for user, _ in held_out})
    assert result.test["precision_at_5"] == pytest.approx(precision)


def test_each_split_has_the_summed_weights_of_its_pairs():
    rows = ROWS[ROWS["stars"] >= 2]
    sums = rows.groupby(["user", "item"])["stars"].sum().to_dict()
    data = load_data(ROWS, weight_col="stars", rating_col="stars", min_rating=2)
    plain = load_data(rows)
    for ours, theirs in ((data, plain), (resplit(data, 1), resplit(plain, 1))):
        for name, split in ours.splits.items():
            assert weights_of(ours, split) == {pair: sums[pair] for pair in pairs_of(theirs, name)}


def test_a_refit_has_the_weights_of_users_who_are_only_in_the_test_file(tmp_path):
    rows = ROWS.drop_duplicates(["user", "item"])
    rows[rows["time"] >= 70].to_csv(tmp_path / "test.csv", index=False)
    data = load_data(rows[rows["time"] < 70], test=tmp_path / "test.csv", weight_col="stars")
    whole = refit(train(data, BASE, method="pop")).data
    expected = rows.set_index(["user", "item"])["stars"].to_dict()
    assert data.test_only and weights_of(whole, whole.all_interactions()) == expected


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ("0", "0 is out of range"),
        ("-2", "-2 is out of range"),
        ("inf", "inf is out of range"),
        ("", "is missing"),
        ("often", "'often' is not a number"),
        ("1,250", "'1,250' could have a decimal comma"),
    ],
)
def test_a_bad_weight_is_refused_with_its_line(tmp_path, weight, message):
    rows = ROWS.assign(plays=pd.Series("3", ROWS.index).mask(ROWS.index == 5, weight))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(InputError, match=f"rows.csv, line 7: the weight {message}"):
        load_data(tmp_path / "rows.csv", weight_col="plays")


def test_other_methods_say_that_they_ignore_weights_and_recency_needs_dates(caplog):
    caplog.set_level(logging.WARNING)
    train(DATA, BASE, method="pop")
    assert not caplog.records
    train(DATA, BASE, method="uns", epochs=1, engine="auto")
    assert "weights are not used by uns" in caplog.text
    with pytest.raises(InputError, match="recency.*keeps no times. Add .*split.*date"):
        train(load_data(ROWS), BASE, method="ease", recency=1)
