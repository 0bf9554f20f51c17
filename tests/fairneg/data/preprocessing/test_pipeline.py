from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg.data import DataOptions, load_data
from fairneg.data.preprocessing.pipeline import assemble
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.stable_random import splitmix
from fairneg.data.table import Column
from fairneg.errors import InputError


def build(pairs, **options):
    users, items = (Column.encode(range(len(pairs)), ids) for ids in zip(*pairs, strict=True))
    labels = {"": {item: ("ab"[int(item) % 2],) for item in items.values}}
    return assemble(
        RawInteractions("test", "test", users, items, labels), DataOptions(**options), strict=False
    )


CORE = [(f"core{user}", str(item)) for user in range(4) for item in range(5)]
numbers = st.integers(0, 12).map(str)
tables = st.lists(st.tuples(numbers, numbers), max_size=80).map(lambda pairs: pairs + CORE)


@given(tables, st.integers(1, 4))
def test_the_filter_is_one_pass_over_users_then_one_over_items(triples, pairs, min_count):
    kept = set(pairs)
    for side in (0, 1):
        counts = Counter(pair[side] for pair in kept)
        kept = {pair for pair in kept if counts[pair[side]] >= min_count}
    data = build(pairs, min_count=min_count)
    assert {triple[:2] for triple in triples(data)} == kept
    assert list(data.user_ids) == sorted({user for user, _ in kept})
    assert list(data.item_ids) == sorted({i for _, i in kept}, key=lambda i: (int(i) % 2, i))


@given(tables, st.integers(0, 2**63 - 1))
def test_two_fifths_of_each_user_are_held_out(pairs, seed):
    data = build(pairs, split_seed=seed)
    counts = Counter(user for user, _ in set(pairs))
    held_out = data.valid.counts + data.test.counts
    assert held_out.tolist() == [counts[user] * 4 // 10 for user in data.user_ids]
    assert sum(map(len, data.splits.values())) == len(set(pairs))
    assert len(data.valid) - len(data.test) in (0, 1)


@given(tables, st.randoms())
def test_row_order_and_duplicates_change_nothing(pairs, random):
    shuffled = pairs + random.choices(pairs, k=5)
    random.shuffle(shuffled)
    assert build(shuffled).fingerprint == build(pairs).fingerprint


def test_every_item_is_as_likely_to_be_held_out():
    data = build([(str(user), str(item)) for user in range(3000) for item in range(10)])
    for split in (data.valid, data.test):
        assert np.bincount(split.items) / 3000 == pytest.approx([0.2] * 10, abs=0.025)


def test_splitmix_gives_the_reference_sequence():
    states = np.array([0, 0x9E3779B97F4A7C15], np.uint64)
    assert splitmix(states).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_chosen_groups_match_in_any_order_and_case(text, write):
    path = write(text + "7,x,Drama\n7,y,Drama|Sci-Fi\n7,z,Comédie|Sci-Fi\n")
    data = load_data(path, groups="Sci-Fi,Comédie")
    assert set(data.item_ids) & set("xyz") == {"y"}
    assert load_data(path, groups=["comédie", "SCI-FI"]).fingerprint == data.fingerprint


@pytest.mark.parametrize("ending", ["", ".0"])
def test_an_items_file_gives_the_groups(ending, text, rows, write):
    listed = sorted({f"{item}{ending};{group}\n" for _, item, group in rows})
    items = write("id;Category\nunused;Drama\n" + "".join(listed), "items.csv")
    pairs = write("user,item\n" + "".join(f"{user},{item}\n" for user, item, _ in rows), "a.csv")
    assert load_data(pairs, items=items).fingerprint == load_data(write(text)).fingerprint


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_count": 7}, "leaves no interactions"),
        ({"min_count": 0}, "--min-count cannot be 0"),
        ({"split_seed": -1}, "--split-seed cannot be -1"),
        ({"min_cont": 2}, "Did you mean 'min_count'"),
        ({"groups": "Sci-Fi"}, "at least two groups"),
        ({"groups": "SciFi,Comédie"}, "no group 'SciFi'. Did you mean 'Sci-Fi'"),
        ({"items": "absent.csv"}, "Cannot read absent.csv"),
        ({"encoding": "klingon"}, "--encoding cannot be"),
    ],
)
def test_bad_options_are_refused(options, message, text, write):
    with pytest.raises(InputError, match=message):
        load_data(write(text), **options)


@pytest.mark.parametrize(
    ("body", "min_count", "message"),
    [
        ("1,1,a\n1,2,a\n", 1, "only the group 'a' has items"),
        ("1,1,a\n1,2,b\n2,1,a\n2,3,b\n", 2, "leaves only the group 'a'"),
        ("1,1,a\n1,2,b\n", 1, "too few interactions"),
        ("1,1,\n", 1, "no group for any item"),
    ],
)
def test_unusable_data_are_refused(body, min_count, message, write):
    with pytest.raises(InputError, match=message):
        load_data(write("user,item,group\n" + body), min_count=min_count)
