"""Rating threshold, k-core, split by time, and groups by popularity."""

from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg.data import load_data, prepare
from fairneg.errors import InputError


def table(seed=0, users=30, items=16):
    """A full core of 12 users x 10 items, and random rows around it, each at its own time."""
    rng = np.random.default_rng(seed)
    pairs = {(u, i) for u in range(12) for i in range(10)}
    pairs |= set(
        zip(
            rng.integers(users, size=70).tolist(),
            rng.integers(items, size=70).tolist(),
            strict=True,
        )
    )
    rows = pd.DataFrame([(f"u{u}", f"i{i}", "ab"[i % 2]) for u, i in sorted(pairs)])
    rows.columns = ["user", "item", "group"]
    return rows.assign(rating=rng.integers(4, 11, len(rows)) / 2, time=rng.permutation(len(rows)))


def as_set(rows):
    return set(rows[["user", "item", "group"]].itertuples(index=False, name=None))


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_k_core_equals_removing_one_at_a_time(triples, seed, k):
    left = as_set(rows := table(seed))
    while below_k := [n for n, c in Counter(x for row in left for x in row[:2]).items() if c < k]:
        left = {row for row in left if below_k[0] not in row}
    data = load_data(rows, k_core=k)
    assert triples(data) == left
    assert sum(entry["interactions"] for entry in data.origin["dropped"]) == len(rows) - len(left)


def test_a_rating_threshold_reads_decimal_commas_and_counts_what_it_drops(write, triples):
    rows = table()
    rows.loc[0, "rating"] = None
    data = load_data(
        write(rows.to_csv(sep=";", decimal=",", na_rep="NA", index=False)), min_rating=2.5
    )
    assert triples(data) == as_set(rows[rows["rating"] >= 2.5])
    assert [entry["interactions"] for entry in data.origin["dropped"]] == [
        1,
        (rows["rating"] < 2.5).sum(),
    ]
    assert data.fingerprint == load_data(rows, min_rating=2.5).fingerprint


@given(st.integers(0, 999))
def test_a_split_by_time_holds_out_each_users_latest(triples, seed):
    rows = table(seed)
    later = rows.assign(time=rows["time"] + 10_000).sample(20, random_state=seed)
    data = load_data(pd.concat([later, rows]), split="time", split_seed=seed)
    split_of = {row: at for at, name in enumerate(data.splits) for row in triples(data, name)}
    for _, user_rows in rows.sort_values("time").groupby("user"):
        order = [split_of[row[:3]] for row in user_rows.itertuples(index=False, name=None)]
        assert order == sorted(order) and order.count(0) == len(user_rows) - len(user_rows) * 2 // 5
        assert abs(order.count(1) - order.count(2)) <= 1


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y",
        None,
    ],
)
def test_dates_order_rows_as_numbers_do(form, write):
    rows = table()
    dates = pd.Series([datetime(2023, 11, 1) + timedelta(int(days)) for days in rows["time"]])
    dated = rows.assign(time=dates.dt.strftime(form) if form else dates)
    source = write(dated.to_csv(index=False)) if form else dated
    assert load_data(source, split="time").fingerprint == load_data(rows, split="time").fingerprint


@pytest.mark.parametrize(
    ("column", "values", "options", "message"),
    [
        (
            "time",
            ["01/02/2024", "02/01/2024"],
            {"split": "time"},
            "line 2: .* day or the month first",
        ),
        ("time", ["2024-01-01", "soon"], {"split": "time"}, "line 3: the time 'soon' is not"),
        ("time", ["NA", ""], {"split": "time"}, "No row of .* has a time"),
        ("time", ["0", "0"], {"split": "time"}, "the same time"),
        ("time", ["1", "2"], {"split": "time", "time_format": "%Q"}, "--time-format"),
        ("rating", ["4", "good"], {"min_rating": 3}, "line 3: the rating 'good' is not a number"),
        ("rating", ["4", "5"], {"min_rating": 6}, "No rating .* reaches 6"),
        ("rating", ["4", "5"], {"k_core": 50}, "The 50-core leaves no interactions .* --k-core"),
        ("rating", ["4", "5"], {"min_rating": 3, "rating_col": "ratng"}, "Did you mean 'rating'"),
    ],
)
def test_a_value_that_cannot_be_used_is_refused(column, values, options, message, write):
    rows = table()
    rows[column] = np.resize(values, len(rows))
    with pytest.raises(InputError, match=message):
        load_data(write(rows.to_csv(index=False)), **options)


def test_a_time_format_resolves_ambiguous_dates():
    rows = table().assign(time=lambda rows: rows["time"] % 12 + 1)
    dated = rows.assign(time=[f"{13 - month:02}/{month:02}/2024" for month in rows["time"]])
    found = load_data(dated, split="time", time_format="%d/%m/%Y")
    assert found.fingerprint == load_data(rows, split="time").fingerprint


def test_the_head_is_the_most_popular_in_training(triples, tmp_path):
    data = prepare(table()[["user", "item"]], tmp_path, head_share=0.25)
    counts = Counter(item for _, item, _ in triples(data, "train"))
    head = {item for _, item, group in triples(data) if group == "head"}
    assert len(head) == 4 and min(counts[item] for item in head) >= counts.most_common(5)[-1][1]
    assert {row[:2] for row in triples(data)} == {row[:2] for row in as_set(table())}
    assert load_data(tmp_path).fingerprint == data.fingerprint
