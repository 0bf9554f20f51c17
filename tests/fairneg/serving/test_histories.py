"""Histories as people keep them, for a model that was trained on high ratings only."""

import json

import numpy as np
import pandas as pd
import pytest

from fairneg import InputError, load_data, load_model, save_model, train
from tests.support.rated_model import expected_items, rated_model, ratings

# The user likes 10, and has seen 17 and 18.
TABLES = {
    "usual names": "user,item,rating\nnew,10,5\nnew,17,1\nnew,18,1\n",
    "one pass among repeated rows": "user,item,rating\nnew,10,1\nnew,10,4\nnew,17,1\nnew,18,3\n"
    * 2,
    "a blank rating": "user,item,rating\nnew,10,5\nnew,17,\nnew,18,NA\n",
    "a spreadsheet": "Customer;SKU;Stars\r\nnew;10,0;4,5\r\nｎｅｗ;17.0;1\r\nnew;１８;3,5\r\n",
    "unknown items": "user,item,rating\nnew,10,5\nnew,17,1\nnew,18,1\nnew,x,5\nnew,y,1\n",
    "no header": "new,10,5\nnew,17,1\nnew,18,1\n",
    "no user": "item,rating,date\n10,5,2024-01-01\n17,1,2024-01-01\n18,1,2024-01-01\n",
    "JSON": json.dumps(
        [{"user": "new", "item": i, "rating": r} for i, r in ((10, 5), (17, 1), (18, 1))]
    ),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = rated_model(folder := tmp_path_factory.mktemp("rated"))
    return result, load_model(folder), folder


def listed(model, history, *users, **options):
    lists = model.recommend(users or None, 30, history=history, **options)
    assert set(lists["user"]) == set(users or ["new"])
    return lists["item"].tolist()


def written(folder, text, name="new.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("form", TABLES)
def test_low_ratings_count_as_seen_but_not_as_liked(saved, form, tmp_path, caplog):
    result, model, _ = saved
    expected = expected_items(result, ["10"], seen=["17", "18"])
    assert listed(model, written(tmp_path, TABLES[form])) == expected
    assert expected != expected_items(result, ["10", "17", "18"])
    assert "not rated 4 or more count as seen, but not as liked: 2." in caplog.text


def test_python_objects_hold_ratings_too(saved):
    result, model, _ = saved
    frame = pd.DataFrame({"user": "new", "item": [10.0, 17, 18], "rating": [5, 1, None]})
    for history in (frame, frame[["item", "rating"]], {"new": {10: 5, "17": 1, 18.0: None}}):
        assert listed(model, history) == expected_items(result, ["10"], seen=["17", "18"])
    assert len(listed(model, frame, exclude="none")) == result.data.n_items
    assert "17" not in listed(model, {"new": {17: 1}})


@pytest.mark.parametrize("name", ["new.csv", "new.txt"])
@pytest.mark.parametrize(
    "text", ["10\n17\n", "item\n10\n17\n", "Films\r\n10\r\n\r\n17", '["10", 17]', "['10', '17']"]
)
def test_a_bare_list_is_one_users_history(saved, text, name, tmp_path, caplog):
    result, model, _ = saved
    file = written(tmp_path, text, name)
    assert listed(model, file) == listed(model, file, "zoe") == expected_items(result, ["10", "17"])
    assert "has no ratings, so all its items count as liked" in caplog.text


@pytest.mark.parametrize("kind", [list, set, np.array, pd.Series])
def test_so_is_a_list_in_python(saved, kind):
    result, model, _ = saved
    in_a_cell = pd.DataFrame({"user": ["new"], "items": [[10, 17]]})
    expected = expected_items(result, ["10", "17"])
    assert listed(model, kind([10, 17, 17])) == listed(model, in_a_cell) == expected


def test_a_users_id_may_be_a_number_or_full_width(saved):
    model = saved[1]
    lists = [model.recommend(user)["item"].tolist() for user in ("101", 101, 101.0, "１０１")]
    assert lists == [lists[0]] * 4 and lists[0] != model.recommend("102")["item"].tolist()
    assert listed(model, {"ａ": [10]}, "a") == listed(model, [10])


@pytest.mark.parametrize(
    ("names", "options", "own"),
    [
        (
            ["Käufer", "Ware", "category", "Note"],
            {"user_col": "Käufer", "item_col": "Ware", "rating_col": "Note", "encoding": "cp850"},
            "Note,Ware,Käufer\n5,10,new\n1,17,new\n",
        ),
        (None, {"columns": "item,user,rating,group"}, "10,new,5,A\n17,new,1,B\n"),
    ],
)
def test_the_training_files_layout_is_read_and_so_is_the_usual_one(
    names, options, own, tmp_path, caplog
):
    rows = ratings() if names else ratings()[["item", "user", "rating", "category"]]
    rows.to_csv(file := tmp_path / "all.csv", header=names or False, index=False, encoding="cp850")
    result = train(load_data(file, min_rating=4, **options), method="ease", ks=3)
    save_model(result, tmp_path / "model")
    model = load_model(tmp_path / "model")
    file = written(tmp_path, own, encoding="cp850")
    assert listed(model, file) == expected_items(result, ["10"], seen=["17"])
    for text in ("user,item\nnew,10\nnew,17\n", "10\n17\n"):
        assert listed(model, written(tmp_path, text)) == expected_items(result, ["10", "17"])
    assert ("has no column 'Note'" if names else "has no ratings") in caplog.text


def test_a_model_that_stored_no_filter_takes_it_as_an_option(tmp_path):
    result = rated_model(folder := tmp_path / "model")
    manifest = json.loads((folder / "model.json").read_text())
    del manifest["data_options"]
    (folder / "model.json").write_text(json.dumps(manifest))
    model, file = load_model(folder), written(tmp_path, TABLES["usual names"])
    assert listed(model, file) == expected_items(result, ["10", "17", "18"])
    assert listed(model, file, min_rating=4) == expected_items(result, ["10"], seen=["17", "18"])


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ("who,item\nann,10\nzoe,17\n", {}, "no user column"),
        ("ann,10\nzoe,17\n", {}, "no user column"),
        ("user,item\nann,10\n17\n", {}, "line 3: expected 2 fields"),
        ("user,item\n1,10\nNULL,17\n", {}, "line 3: the user id is missing"),
        ("Dear Ann\nHello\n", {}, "no user column"),
        ("user,item,rating\nann,10,good\n", {}, "line 2: the rating 'good' is not a number"),
        ("user,item\nann,10\n", {"rating_col": "Note"}, "no column is named 'Note'"),
        ("user,item\nann,10\n", {"min_rating": 3}, "no ratings for `min_rating`"),
        ([10], {"users": ["ann", "zoe"]}, "Name one only"),
        ([("ann", 10)], {}, "a list of items"),
        ({"ann": [2.0**60]}, {}, "rounded number"),
    ],
)
def test_what_is_unclear_is_refused(saved, history, options, message, tmp_path):
    history = written(tmp_path, history) if isinstance(history, str) else history
    with pytest.raises(InputError, match=message):
        saved[1].recommend(history=history, **options)
