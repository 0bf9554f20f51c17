"""Several groups in a cell or in rows, and the options that keep a whole catalogue."""

import json
import logging

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg import InputError
from fairneg.data import describe
from fairneg.data.preprocessing.group_cells import split_cells

GENRES = [["A"], ["B"], ["A", "C"], ["C", "B"], ["B", "A"], ["D"], ["A"], []]
PAIRS = pd.DataFrame([(u, i) for u in range(9) for i in range(8)], columns=["user", "item"])
FORMS = {
    "bars": "|".join,
    "commas": ", ".join,
    "semicolons": ";".join,
    "slashes": " / ".join,
    "Python": repr,
    "JSON": json.dumps,
    "NumPy": lambda names: f"[{' '.join(map(repr, names))}]",
    "Spark": lambda names: f"[{', '.join(names)}]",
    "PostgreSQL": lambda names: "{" + ",".join(names) + "}",
    "R": lambda names: f"c({json.dumps(names)[1:-1]})" if names else "",
    "objects": lambda names: repr([{"id": 7, "name": name} for name in names]),
    "lists": list,
}


def sizes(cells, **options):
    items = pd.DataFrame({"item": range(len(cells)), "group": cells})
    groups = describe(PAIRS, items=items, **options)["groups"]
    return {name: group["items"] for name, group in groups.items()}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_write_several_groups(form):
    cells = list(map(FORMS[form], GENRES))
    assert sizes(cells, groups="A,B") == {"A": 3, "B": 2}
    assert sizes(cells, several_groups="first") == {"A": 3, "B": 2, "C": 1, "D": 1}


def test_a_row_per_item_and_group():
    items = pd.DataFrame({"item": range(8), "group": GENRES}).explode("group")
    expected = describe(PAIRS, items=pd.DataFrame({"item": range(8), "group": GENRES}))
    for source, options in ((PAIRS, {"items": items}), (PAIRS.merge(items), {})):
        assert describe(source, **options)["fingerprint"] == expected["fingerprint"]


@given(
    st.lists(
        st.text("ab ,'\"é[\\", min_size=1).filter(lambda s: s == " ".join(s.split())), unique=True
    )
)
def test_a_printed_list_gives_back_its_names(names):
    assert split_cells([repr(names), json.dumps(names)], None) == [tuple(names)] * 2


@pytest.mark.parametrize(
    "names",
    [
        ["Clothing, Shoes & Jewelry", "Books", "Arts, Crafts & Sewing"],
        ["Books", "Books, Movies & Music", "Toys"],
        ["Portland, OR", "Salem, OR", "Austin, TX"],
        ["AC/DC", "C++", "R&B"],
    ],
)
def test_a_name_with_a_mark_stays_one_group(names):
    assert sizes((names * 3)[:8]) == dict(zip(names, (3, 3, 2), strict=True))


def test_a_name_with_a_comma_can_be_chosen_and_can_be_one_of_several():
    cells = (["Clothing, Shoes & Jewelry", "Books", "Toys"] * 3)[:8]
    assert sizes(cells, groups="Clothing, Shoes & Jewelry,Books") == dict.fromkeys(cells[:2], 3)
    cells = ["Food", "Bars", "Food, Beer, Wine & Spirits", "Beer, Wine & Spirits, Bars"]
    assert split_cells(cells, None)[2] == ("Food", "Beer, Wine & Spirits")


def test_the_separator_can_be_given_and_is_named_when_in_doubt(caplog):
    cells = ["Toys > Cars", "Toys > Dolls", "Food > Tea", "Food > Jam"] * 2
    assert len(sizes(cells)) == 4 and "give --group-separator '>'" in caplog.text
    assert sizes(cells, group_separator=">", several_groups="first") == {"Food": 4, "Toys": 4}
    assert len(sizes(["A", "B", "A, B", "B|A"] * 2, group_separator="none")) == 4


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"A": 2, "B": 1, "D": 1}),
        ({"several_groups": "rarest"}, {"A": 2, "B": 2, "C": 2, "D": 1}),
        ({"groups": "A,B", "several_groups": "first"}, {"A": 3, "B": 3}),
        ({"groups": "A,B", "other_group": "Rest"}, {"A": 3, "B": 2, "Rest": 2}),
        ({"groups": "A", "other_group": "Rest"}, {"A": 4, "Rest": 4}),
        ({"several_groups": "first", "max_groups": 3}, {"A": 3, "B": 2, "Other": 2}),
        ({"several_groups": "first", "max_groups": 2, "other_group": "X"}, {"A": 3, "X": 5}),
    ],
)
def test_options_keep_what_the_default_drops(options, expected):
    assert sizes(GENRES, **options) == expected


def test_the_notice_and_the_error_name_the_options(caplog):
    with caplog.at_level(logging.INFO):
        sizes(GENRES, groups="A,B")
    assert "--several-groups" in caplog.text and "--other-group" in caplog.text
    with pytest.raises(InputError, match="6 items in several groups.*--several-groups.*--groups"):
        sizes(["A", "B", *["A|B"] * 6])
