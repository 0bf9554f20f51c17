"""Items in several groups, several attributes, and target shares, from files to prepared data."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg import InputError, load_data, refit, train
from fairneg.data import describe, generate, prepare, save_data
from fairneg.data.membership import Membership, arrange

GENRES = ["Drama", "Drama|War", "War", "Comedy|Drama", "Comedy", "Other|War"]
ITEMS = pd.DataFrame(
    {"item": range(36), "genre": GENRES * 6, "city": np.repeat(["Rome", "Oslo", "Other", None], 9)}
)
PAIRS = pd.DataFrame(
    [(u, i) for u in range(60) for i in range(36) if (u * 7 + i * i) % 5 < 3],
    columns=["user", "item"],
)
BOTH = {"items": ITEMS, "group_col": ["genre", "city"], "several_groups": "all"}


def groups_by_item(data):
    names = np.array(data.group_names)
    return {id: set(names[data.membership.groups_of(at)]) for at, id in enumerate(data.item_ids)}


@given(st.lists(st.sets(st.integers(0, 4), min_size=1), max_size=12), st.integers(0, 99))
def test_sums_equal_those_of_a_dense_matrix(more, seed):
    groups, rng = [(g,) for g in range(5)] + list(map(tuple, more)), np.random.default_rng(seed)
    order, of_item, combinations = arrange(groups)
    membership = Membership(of_item, 5, combinations, {"a": 2, "b": 3})
    matrix = np.array([[g in groups[item] for g in range(5)] for item in order], float)
    per_item, per_group, items = (
        rng.random(len(groups)),
        rng.random(5),
        rng.integers(len(groups), size=9),
    )
    assert membership.sum_items(per_item) == pytest.approx(per_item @ matrix)
    assert membership.count(items).tolist() == matrix[items].sum(0).tolist()
    assert membership.sum_groups(per_group)[of_item] == pytest.approx(matrix @ per_group)
    rows, found = membership.pairs(items)
    assert sorted(zip(np.arange(9)[rows], found, strict=True)) == list(
        zip(*matrix[items].nonzero(), strict=True)
    )


def test_all_keeps_an_item_in_each_of_its_groups():
    data = load_data(PAIRS, items=ITEMS, several_groups="all")
    assert groups_by_item(data) == {str(i): set(GENRES[i % 6].split("|")) for i in range(36)}
    summary = describe(data)
    assert summary["interactions"] == len(PAIRS) and summary["groups"]["Drama"]["items"] == 18
    pooled = load_data(PAIRS, items=ITEMS, several_groups="all", max_groups=3)
    assert groups_by_item(pooled)["3"] == {"Drama", "Other"}


def test_all_changes_nothing_without_overlap(tmp_path):
    options = {"items": ITEMS, "group_col": "city"}
    data = prepare(PAIRS, tmp_path / "data", several_groups="all", **options)
    assert data.fingerprint == load_data(PAIRS, **options).fingerprint
    assert json.loads((tmp_path / "data" / "manifest.json").read_text())["version"] == 1


def test_each_column_is_an_attribute_and_a_shared_name_says_which():
    data = load_data(PAIRS, **BOTH)
    assert data.attributes == {"genre": 4, "city": 3} and data.n_items == 27
    assert groups_by_item(data)["23"] == {"genre=Other", "War", "city=Other"}
    assert describe(data)["groups"]["Oslo"]["attribute"] == "city"
    assert load_data(PAIRS.merge(ITEMS), **BOTH | {"items": None}).fingerprint == data.fingerprint


def test_groups_takes_names_of_any_attribute():
    data = load_data(PAIRS, **BOTH, groups="rome,city=Other")
    assert data.group_names == ("Comedy", "Drama", "War", "genre=Other", "Rome", "city=Other")
    assert load_data(PAIRS, **BOTH, groups="War,Comedy,Rome,Oslo").n_items == 15
    with pytest.raises(InputError, match="no group 'Olso'. Did you mean 'Oslo'"):
        load_data(PAIRS, **BOTH, groups="Rome,Olso")
    with pytest.raises(InputError, match="column 'city' .* only the group 'Rome'"):
        load_data(PAIRS, **BOTH | {"items": ITEMS.assign(city="Rome")})


@pytest.mark.parametrize(
    "options", [BOTH, BOTH | {"group_col": "genre"}, BOTH | {"several_groups": "first"}]
)
def test_prepared_data_comes_back_the_same(tmp_path, options):
    targets = pd.DataFrame({"group": ["War", "Drama"], "share": [0.3, 0.1]})
    users = pd.DataFrame({"user": range(60), "group": ["a", "b"] * 30})
    data = prepare(PAIRS, tmp_path / "data", **options, targets=targets, users=users)
    again = load_data(tmp_path / "data")
    assert again.fingerprint == data.fingerprint and "edited" not in again.origin
    assert groups_by_item(again) == groups_by_item(data) and again.attributes == data.attributes
    assert json.loads((tmp_path / "data" / "manifest.json").read_text())["version"] == 3


def test_a_refit_keeps_the_groups_of_items_that_only_new_users_have(tmp_path):
    known = PAIRS[PAIRS["item"] != 1]
    is_test = known.index % 4 == 0
    known[~is_test].to_csv(tmp_path / "train.csv", index=False)
    pd.concat([known[is_test], pd.DataFrame({"user": [99], "item": [1]})]).to_csv(
        tmp_path / "test.csv", index=False
    )
    data = refit(train(load_data(tmp_path, **BOTH), method="ease", ks=3, rerank=0.1)).data
    assert groups_by_item(data) == groups_by_item(load_data(PAIRS, **BOTH))


@pytest.mark.parametrize(
    "text",
    [
        "group,share\nGROUP-2,0.25\n",
        "group,share\ngroup-2,0.25\n,\n,\n",
        "seller;Target share\ngroup-2;25 %\n",
        "share\tname\n0,25\tgroup-2\n",
    ],
)
def test_targets_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "targets.csv").write_text(text)
    data = load_data("demo", targets=tmp_path / "targets.csv")
    assert (
        data.target_shares.tolist() == [0, 0.25]
        and data.fingerprint != load_data("demo").fingerprint
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("group,share\ngroup-3,0.1\n", "line 2: the data has no group 'group-3'"),
        ("group,share\ngroup-1,25\n", "line 2: the share '25' is not from 0 to 1"),
        ("group,share\ngroup-1,\n", "line 2: the share '' is not"),
        ("group,share\ngroup-1,0.7\ngroup-2,0.7\n", "add up to 1.4"),
        ("group,share\ngroup-1,0.1\ngroup-1,0.2\n", "line 3: 'group-1' has two shares"),
        ("group,share\ngroup-1,0\n", "no share above 0"),
        ("group-1,0.5\ngroup-2,0.5\n", "need the header group,share"),
    ],
)
def test_wrong_targets_are_refused(tmp_path, text, message):
    (tmp_path / "targets.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_data("demo", targets=tmp_path / "targets.csv")


def test_of_many_groups_those_with_nothing_held_out_count_only_in_exposure(tmp_path, caplog):
    data = generate(users=100, items=200, interactions=900, groups=100)
    assert "count in exposure, but not in recall" in caplog.text
    save_data(data, tmp_path)
    test, held_out = (
        train(tmp_path, method="stratified", epochs=2).test,
        data.group_counts(data.test),
    )
    recalls = [test[key] for key in test if key.startswith("recall_at_20/")]
    assert len(recalls) == np.count_nonzero(held_out) < 100
    assert test["recall_disp_at_20"] == pytest.approx(np.std(recalls) / np.mean(recalls))
    assert sum(key.startswith("exposure_at_20/") for key in test) == 100
