"""The split by date: against a brute-force split, and blind to the future."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fairneg
from fairneg.data import describe, load_data, prepare
from fairneg.data.prepared import PREPARED
from fairneg.data.preprocessing.backtest import earlier_period
from fairneg.errors import InputError
from search_spaces.rerank_bounds import automatic_bounds
from search_spaces.sizing import sized_default_spec
from tests.support.dated import DAY, dated_rows, pairs_of, weights_of

ROWS = dated_rows()
DATES = {"split": "date", "valid_from": 60, "test_from": 80}


def first_rows(rows):
    return rows.sort_values("time").drop_duplicates(["user", "item"])


def pair_set(rows):
    return set(zip(rows["user"], rows["item"], strict=True))


def test_the_splits_and_the_counts_of_new_ones_are_those_of_brute_force(caplog):
    data, first = load_data(ROWS, **DATES), first_rows(ROWS)
    train = first[first["time"] < 60]
    assert pairs_of(data, "train") == pair_set(train)
    for name, start, end in (("valid", 60, 80), ("test", 80, 100)):
        rows = first[first["time"].between(start, end - 1)]
        known = rows[rows["user"].isin(train["user"]) & rows["item"].isin(train["item"])]
        users, items = set(rows["user"]), set(rows["item"])
        assert pairs_of(data, name) == pair_set(known) != pair_set(rows)
        assert describe(data)["periods"][name] == {
            "start": start,
            "users": len(users),
            "new_users": len(users - set(train["user"])),
            "items": len(items),
            "new_items": len(items - set(train["item"])),
            "interactions": len(rows),
            "left_out": len(rows) - len(known),
        }
    assert f"Test from 80: {len(users - set(train['user']))} of {len(users)} users" in caplog.text


def test_by_default_the_latest_fifth_is_test_and_the_fifth_before_it_validation():
    rows = first_rows(ROWS).head(1000).assign(time=np.arange(1000))
    periods = describe(rows.sample(frac=1, random_state=0), split="date")["periods"]
    assert [(p["start"], p["interactions"]) for p in periods.values()] == [(600, 200), (800, 200)]


def before_test(data):
    """Return all that a search can see or is sized by."""
    unseen = data.without_test()
    shares = unseen.target_shares.tolist()
    return unseen.fingerprint, shares, automatic_bounds(data), sized_default_spec(data)


FUTURE = st.lists(
    st.tuples(
        st.sampled_from(["!first", "u1", "u2", "u50", "u59", "zz"]),
        st.sampled_from(["!first", "i0", "i1", "i2", "i20", "i38", "i39", "zz", "zzz"]),
        st.sampled_from(["A", "B", "b", "C", "A|B", "A,B", "New", "0", ""]),
        st.sampled_from(["x", "y", "A"]),
        st.sampled_from([80, 81, 99, 10**13]),
        st.sampled_from([1.0, 4.0, 1e6]),
    ),
    max_size=60,
)
OPTIONS = [
    {},
    {"min_count": 12, "weight_col": "stars"},
    {"k_core": 5, "min_rating": 2, "weight_col": "stars"},
    {"several_groups": "rarest"},
    {"several_groups": "all", "max_groups": 2},
    {"several_groups": "first", "groups": "A", "other_group": "Rest"},
    {"group_col": ("group", "shop")},
    {"head_share": 0.3},
]


def with_future(future, kept, seed):
    is_kept = (ROWS["time"] < 80) | (np.random.default_rng(seed).random(len(ROWS)) < kept)
    rows = pd.DataFrame([*ROWS[is_kept].to_numpy().tolist(), *future], columns=ROWS.columns)
    return rows.sample(frac=1, random_state=seed)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(future=FUTURE, kept=st.floats(0.3, 1), valid_from=st.sampled_from([None, 55]))
def test_no_row_from_the_test_date_on_changes_what_comes_before(options, future, kept, valid_from):
    options = options | {"split": "date", "valid_from": valid_from, "test_from": 80}
    data, other = load_data(ROWS, **options), load_data(with_future(future, kept, 1), **options)
    assume(data.fingerprint != other.fingerprint)
    assert before_test(other) == before_test(data)
    assert earlier_period(other, 1).fingerprint == earlier_period(data, 1).fingerprint


@pytest.mark.parametrize("options", OPTIONS[1:3] + OPTIONS[-1:], ids=str)
@pytest.mark.parametrize("valid_from", [None, 70])
def test_an_earlier_period_is_what_the_rows_of_that_time_gave(options, valid_from):
    options = options | {"split": "date"} | ({"min_count": 3} if "min_count" in options else {})
    data = load_data(ROWS, **options, valid_from=valid_from, test_from=80)
    end, start = 80, describe(data)["periods"]["valid"]["start"]
    for number in (1, 2):
        earlier = earlier_period(data.without_test(), number)
        valid, test = (period["start"] for period in describe(earlier)["periods"].values())
        assert test == start
        if valid_from:
            assert valid == test - 10
        else:
            share = len(earlier.train) / (len(earlier.train) + len(earlier.valid))
            assert 0.7 < share < 0.85
        then = load_data(ROWS[ROWS["time"] < end], **options, valid_from=valid, test_from=test)
        assert earlier.fingerprint == then.fingerprint
        end, start = test, valid


def test_too_many_earlier_periods_are_refused():
    with pytest.raises(InputError, match="no rows to train on before 0. Ask for at most 2"):
        earlier_period(load_data(ROWS, **DATES), 3)
    with pytest.raises(InputError, match="has no periods"):
        earlier_period(load_data(ROWS), 1)


@pytest.mark.parametrize(
    "times",
    [
        lambda seconds: seconds,
        lambda seconds: seconds * 1000,
        lambda seconds: pd.to_datetime(seconds, unit="s"),
        lambda seconds: pd.to_datetime(seconds, unit="s").dt.strftime("%d.%m.%Y"),
    ],
)
@pytest.mark.parametrize(
    "test_from", ["2024-03-21", "21 March 2024", date(2024, 3, 21), datetime(2024, 3, 21)]
)
def test_a_date_fits_any_way_of_writing_times(times, test_from):
    rows = ROWS.assign(time=times(1704067200 + DAY * ROWS["time"]))
    data = load_data(rows, split="date", valid_from="2024-03-01T01:00+01:00", test_from=test_from)
    expected = load_data(ROWS, **DATES)
    assert all(pairs_of(data, name) == pairs_of(expected, name) for name in data.splits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test_from": "soon"}, "cannot be 'soon'. Give a date such as"),
        ({"test_from": "01/02/2024"}, "cannot be '01/02/2024'"),
        ({"test_from": 100}, "no rows for test: the DataFrame runs from 0 to 99"),
        ({"valid_from": 0}, "no rows for training"),
        ({"valid_from": 80}, "no rows for validation"),
        ({"split": "time"}, "--valid-from has no effect without --split date"),
        ({"min_count": 500}, "no interactions in the training period of"),
    ],
)
def test_bad_dates_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        load_data(ROWS, **DATES | options)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        (DATES, 4),
        (DATES | {"weight_col": "stars", "head_share": 0.3}, 4),
        ({"weight_col": "stars"}, 4),
        ({"split": "time"}, 1),
    ],
)
def test_only_times_and_weights_need_the_new_format(tmp_path, options, version):
    data = prepare(ROWS, tmp_path / "data", **options)
    stored = load_data(tmp_path / "data", **options)
    assert PREPARED.read(tmp_path / "data")["version"] == version
    assert describe(stored) == describe(data)
    assert stored.test_only == data.test_only
    np.testing.assert_equal(stored.test_only_values, data.test_only_values)


def test_a_refit_has_the_new_users_and_items_with_their_groups_and_weights():
    rows = first_rows(ROWS)
    data = load_data(rows, **DATES, weight_col="stars", max_groups=2)
    whole = fairneg.refit(fairneg.train(data, method="pop", ks=[5], engine="torch")).data
    expected = rows.set_index(["user", "item"])["stars"].to_dict()
    assert whole.n_users > data.n_users and whole.n_items > data.n_items
    assert weights_of(whole, whole.all_interactions()) == expected
    kept = data.group_names[0]
    groups = {
        item: kept if name == kept else "Other" for item, name in rows[["item", "group"]].values
    }
    assert (
        dict(zip(whole.item_ids, np.take(whole.group_names, whole.item_groups), strict=True))
        == groups
    )


@pytest.mark.parametrize(
    ("rows", "options", "count"),
    [
        (ROWS, {"group_col": ("group", "shop")}, 1),
        (ROWS.assign(time=0), {}, 0),
        (ROWS.drop(columns="time"), {}, 0),
        *((ROWS, {"split": split}, 0) for split in ("random", "time", "date")),
    ],
)
def test_ignored_times_are_named_once(caplog, rows, options, count):
    load_data(rows, **options)
    assert caplog.text.count("ignores the times in 'time'") == count
