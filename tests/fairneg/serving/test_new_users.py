"""Lists for users whom the model has not seen, from their histories."""

import logging

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from fairneg import InputError, load_model, save_model, train
from fairneg.methods.registry import builtin_methods
from fairneg.serving import fold_in
from tests.support.datasets import biased_dataset, item_sets, tastes_dataset

SMALL = {"dim": 8, "ks": 5, "device": "cpu"}


def saved(folder, data, **settings):
    result = train(data, SMALL | settings)
    save_model(result, folder)
    return result, load_model(folder)


@pytest.fixture(scope="module")
def ease(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("ease"), biased_dataset(), method="ease", rerank=0)


@pytest.mark.parametrize("name", builtin_methods())
def test_a_history_gives_its_users_tastes_with_every_method(name, tmp_path):
    method = builtin_methods()[name]
    settings = {"epochs": 60, "batch_size": 256, "max_disparity": None, "patience": 0}
    settings |= {"lr": 0.05, "epochs": 20} if method.has_backbone else {}
    settings |= {"batch_size": 16} if name == "fairgan" else {}
    data = tastes_dataset(clusters=1) if name == "pop" else tastes_dataset()
    _, model = saved(tmp_path, data, method=name, **settings)
    lists = model.recommend(history={"new": ["i0", "i8", "i12", "i20", "i36"]}, k=5)
    numbers = [int(item[1:]) for item in lists["item"]]
    assert set(lists["user"]) == {"new"} and not {0, 8, 12, 20, 36} & set(numbers)
    assert sum(number % 4 == 0 for number in numbers) >= 4  # Chance would give 0.8.


def test_with_ease_a_users_training_items_give_that_users_reranked_list(ease):
    result, model = ease
    data = result.data
    rows = zip(data.user_ids, item_sets(data.train), strict=True)
    history = {user: [data.item_ids[item] for item in items] for user, items in rows if items}
    assert result.reranking.weights.shifts.any()
    expected = model.recommend(list(history), 5, exclude="train")
    pd.testing.assert_frame_equal(model.recommend(k=5, history=history), expected)


@pytest.mark.parametrize("method", ["ease", "uns"])
def test_an_empty_history_gets_popular_items_under_the_group_weights(method, tmp_path):
    settings = {"method": method, "rerank": 0, "epochs": 8, "lr": 0.05}
    result, model = saved(tmp_path, data := biased_dataset(), **settings)
    counts = np.bincount(data.train.items)
    weighted = counts * np.exp(result.reranking.weights.shifts)[data.item_groups]
    expected = [data.item_ids[item] for item in np.argsort(-weighted, kind="stable")]
    assert expected != [data.item_ids[item] for item in np.argsort(-counts, kind="stable")]
    for history in ({"new": []}, {"new": ["unheard of"]}, {}):
        assert model.recommend("new", 60, history=history)["item"].tolist() == expected


def test_a_file_is_read_like_any_other_and_unknown_items_are_counted(ease, tmp_path, caplog):
    _, model = ease
    file = tmp_path / "new.csv"
    file.write_text("Customer;SKU\nzoe;i3\nzoe;i3\nzoe;x\nann;\nu1;i40\nu1;y\n")
    with caplog.at_level(logging.WARNING):
        lists = model.recommend(history=file, k=3)
    assert (
        "does not know: 2 (such as 'x')" in caplog.text
        and "items: 1 (such as 'ann')" in caplog.text
    )
    expected = model.recommend(history={"zoe": ["i3"], "ann": [], "u1": ["i40"]}, k=3)
    pd.testing.assert_frame_equal(lists, expected)
    frame = pd.DataFrame({"who": ["zoe"], "item": ["i3"]})
    pd.testing.assert_frame_equal(model.recommend(k=3, history=frame, user_col="who"), expected[:3])
    assert len(model.recommend("zoe", 60, "none", history=file)) == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"users": "new"}, "does not know the user 'new'.*Give a history"),
        ({"history": {"new": "i3"}}, "a list of items"),
        ({"history": 5}, "cannot be a int"),
        ({"history": {}}, "has no rows"),
        ({"history": "missing.csv"}, "Cannot read missing.csv"),
        ({"history": {"a": []}, "k_core": 2}, "`k_core` cannot apply to a history"),
        ({"user_col": "a"}, "Without a history"),
    ],
)
def test_a_bad_request_is_refused(ease, arguments, message):
    with pytest.raises(InputError, match=message):
        ease[1].recommend(**arguments)


@pytest.mark.parametrize("other", ["ANN", "ann."])
def test_users_whose_ids_look_alike_get_a_warning(ease, caplog, other):
    ease[1].recommend(history=pd.DataFrame({"user": ["ann", other], "item": ["i1", "i2"]}))
    assert "look alike but are treated as distinct" in caplog.text


def test_the_regression_equals_scikit_learns(monkeypatch):
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(50, 7)), rng.normal(size=(50, 3))
    monkeypatch.setattr(fold_in, "_RIDGES", np.array([0.1]))
    expected = Ridge(5, fit_intercept=False).fit(features, targets).coef_.T
    np.testing.assert_allclose(fold_in._ridge(features, targets), expected)
