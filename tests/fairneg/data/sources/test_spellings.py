"""Missing values, names, separators and columns, as other programs and languages write them."""

import logging
import re
import shlex
import unicodedata

import numpy as np
import pandas as pd
import pytest

from fairneg import InputError
from fairneg.data import describe, load_data, prepare
from fairneg.data.preprocessing.group_cells import split_cells
from fairneg.data.preprocessing.spelling import index_by_spelling, plain_form

PAIRS = pd.DataFrame([(f"u{u}", f"i{i}") for u in range(12) for i in range(12)])
PAIRS.columns = ["user", "item"]
ROWS = PAIRS.assign(group=list("AB") * 72)
MARKERS = ["nan", "NaN", "NA", "N/A", "n/a", "None", "null", "NULL", "<NA>", "#N/A", "NaT", "#NV"]


def table(role, cells):
    ids = [f"{role[0]}{n}" for n in range(12)]
    return pd.DataFrame({role: ids, "group": (list(cells) * 12)[:12]})


def sizes(role, cells, **options):
    if role == "item":
        groups = describe(PAIRS, items=table(role, cells), **options)["groups"]
    else:
        groups = describe(ROWS, users=table(role, cells), **options)["user_groups"]
    return {name: group[f"{role}s"] for name, group in groups.items()}


each_role = pytest.mark.parametrize("role", ["item", "user"])


@each_role
def test_a_missing_value_written_as_text_is_no_group_unless_it_is_kept(role, caplog):
    for marker in MARKERS:
        assert sizes(role, ["F", "M", marker]) == {"F": 4, "M": 4}
        assert f"read {marker!r} as no group" in caplog.text
        assert sizes(role, ["F", "M", marker], missing_values="none")[marker] == 4
    assert sizes(role, ["F", "M", "\\N"], missing_values="none") == {"F": 4, "M": 4}
    assert sizes(role, ["F", "None", "nan"], missing_values="nan") == {"F": 4, "None": 4}


@each_role
@pytest.mark.parametrize(
    "cells",
    [["EU", "APAC", "NA"], ["ZA", "BW", "NA"], ["Lao", "Nan", "unknown"], ["A", "B", "none"]],
)
def test_a_doubtful_name_is_kept_with_advice_that_works(role, cells, caplog):
    assert sizes(role, cells) == dict.fromkeys(cells, 4)
    (advice,) = shlex.split(re.search(r"give --missing-values[ =](.*)\.", caplog.text)[1])
    assert sizes(role, cells, missing_values=advice) == dict.fromkeys(cells[:2], 4)


def test_a_chosen_group_is_a_name_and_a_marker_is_never_split():
    assert sizes("item", ["F", "M", "None"], groups="F,None") == {"F": 4, "None": 4}
    cells = ["A/B", "A", "B", "N/A"]
    assert split_cells(cells, None) == split_cells(cells, "/") == [("A", "B"), ("A",), ("B",), ()]


def test_missing_values_apply_to_the_users_of_prepared_data_only(tmp_path):
    prepare(ROWS, tmp_path / "p")
    users = table("user", ["F", "None"])
    data = load_data(tmp_path / "p", users=users, missing_values="none")
    assert data.user_group_names == ("F", "None")
    with pytest.raises(InputError, match="--missing-values cannot apply"):
        load_data(tmp_path / "p", missing_values="none")


def test_a_missing_id_is_refused_and_one_that_may_be_a_name_gets_a_warning(write, caplog):
    text = ROWS.to_csv(index=False)
    with pytest.raises(InputError, match="line 38: the user id is missing, and written as '<NA>'"):
        load_data(write(text.replace("u3,", "<NA>,")))
    with pytest.raises(InputError, match=r"item id is missing, and written as 'nan'.*\(12\)"):
        load_data(write(text.replace(",i3,", ",nan,").replace(",i", ",").replace(",tem", ",item")))
    assert "null" in load_data(write(text.replace("u3,", "null,"))).user_ids
    assert "the user id 'null' is read as one user" in caplog.text


def test_missing_ratings_and_times_are_dropped_and_counted():
    numbers = [str(n + 1) for n in range(144 - len(MARKERS))]
    frame = ROWS.assign(rating=MARKERS + numbers, time=numbers + MARKERS)
    dropped = load_data(frame, min_rating=1, split="time").origin["dropped"]
    assert {drop["reason"]: drop["interactions"] for drop in dropped} == {
        "rows without a rating": len(MARKERS),
        "rows without a time": len(MARKERS),
    }


@each_role
@pytest.mark.parametrize(
    ("name", "variant"),
    [
        ("Drama", "Ｄｒａｍａ"),
        ("ドラマ", "ﾄﾞﾗﾏ"),
        ("Café", "Cafe\u0301"),
        ("1", "1.0"),
        ("A", "A\u200b"),
    ],
)
def test_forms_of_one_name_are_one_group(role, name, variant):
    assert sizes(role, [name, variant, "Other"]) == {name: 8, "Other": 4}


def test_a_name_with_one_spelling_keeps_it_and_can_be_chosen_in_another():
    assert sizes("item", ["1.0", "ＳＦ", "3.0"], groups="1，SF") == {"1.0": 4, "ＳＦ": 4}


@pytest.mark.parametrize(
    ("name", "slip"),
    [
        *(("Drama", slip) for slip in ("Drama.", "Dramas", "Darma", "Drma", "Dramma", "Dráma")),
        *(("Sci-Fi", "Sci Fi"), ("剧情", "剧情。"), ("Toys & Games", "Toys and Games")),
        *(("Comedy", "Comedies"), ("female", "F")),
    ],
)
def test_a_near_miss_stays_a_group_with_a_warning(name, slip, caplog):
    assert sizes("item", [name] * 5 + [slip] + ["Other"] * 6)[slip] == 1
    assert f"{slip!r} looks like {name!r}" in caplog.text


def test_names_that_are_meant_to_differ_get_no_warning(caplog):
    names = ["A", "A-", "A+", "C", "C#", "1.5", "15", "1-5", "Male", "Female", "パン", "バン"]
    assert len(sizes("item", names)) == 12 and "looks like" not in caplog.text


@pytest.mark.parametrize("mark", "、，；｜／・،")
def test_separators_of_other_scripts(mark):
    cells = ["甲", "乙", f"甲{mark}乙", f"丙{mark}甲"]
    assert split_cells(cells, None) == [("甲",), ("乙",), ("甲", "乙"), ("丙", "甲")]


def test_both_widths_of_a_separator_split_and_a_name_with_one_stays_whole():
    for separator in (None, ",", "，"):
        assert split_cells(["A", "A,B", "B，C"], separator) == [("A",), ("A", "B"), ("B", "C")]
    names = ["本・雑誌", "家具、寝具", "食品"]
    assert split_cells(names, None) == [(name,) for name in names]


def test_lists_as_numpy_and_pandas_print_them(write):
    names = np.array(["1", "2"])
    printed = [repr(names), repr(names.astype(object)), str(list(names)), repr(pd.Index(names))]
    printed += [str(names.astype(kind)) for kind in (int, float)] + [str(list(names.astype(int)))]
    printed += [str(["1", np.nan, "2", None]), str(frozenset("1")).replace("'1'", "'1', '2'")]
    assert split_cells([*printed, "set()"], None) == [("1", "2")] * len(printed) + [()]
    long = np.array([f"A rather long name {n}" for n in range(9)])
    items = write(table("item", [str(long), "['B']"]).to_csv(index=False))
    groups = describe(PAIRS, items=items, several_groups="first")["groups"]
    assert "\n" in str(long) and list(groups) == [long[0], "B"]


def test_the_bins_of_cut_are_names():
    bins = ["[0,18]", "(18,25]", "(25,99]"]
    assert sizes("user", bins) == sizes("item", bins) == dict.fromkeys(bins, 4)
    users = table("user", "A").assign(group=pd.cut(range(1, 13), [0, 6, 12]))
    assert load_data(ROWS, users=users).user_group_names == ("0 to 6", "6 to 12")


def wide(text):
    return "".join(chr(ord(each) + 0xFEE0) for each in text)


def test_forms_of_one_id_are_one_id_and_a_single_form_keeps_its_spelling():
    rows = ROWS.assign(user=ROWS["user"] + "é")
    mixed, expected = rows.copy(), load_data(rows).fingerprint
    mixed.loc[::5, "item"] = mixed["item"][::5].map(wide)
    mixed.loc[::7, "user"] = [unicodedata.normalize("NFD", user) for user in mixed["user"][::7]]
    assert load_data(mixed).fingerprint == expected
    items = table("item", "AB")
    assert load_data(rows, items=items.assign(item=items["item"].map(wide))).fingerprint == expected
    summary = load_data(rows.assign(item=rows["item"].map(wide)), items=items)
    assert set(summary.item_ids) == set(items["item"].map(wide))
    assert summary.origin["items_without_interactions"]["items"] == 0


def test_stored_ids_are_found_in_any_form_and_an_exact_one_first():
    index = index_by_spelling(["１２", "a", "ａ", "x²"])
    found = [index.get(x, index.get(plain_form(x))) for x in ("12", "１2", "a", "ａ", "x2")]
    assert found == [0, 0, 1, 2, None]


@pytest.mark.parametrize(
    "header",
    [
        *("用户ID，商品编号，类别", "ユーザーID,商品コード,ジャンル", "사용자,상품번호,장르"),
        *("Kunden-Nr.;Artikelnummer;Kategorie", "id_usuario,id_producto,Categoría"),
        *("Пользователь｜Товар｜Жанр", "Kullanıcı,Ürün,Tür", "id_user,item_id_x,genre_x"),
        "ｕｓｅｒ，ｉｔｅｍ，ｇｒｏｕｐ",
    ],
)
def test_columns_and_delimiters_in_other_languages(header, write):
    mark = re.search("[,;，｜]", header)[0]
    rows = ROWS.assign(group=ROWS["group"] + f"{mark}x")
    text = header + "\n" + rows.to_csv(index=False, header=False, sep=mark)
    expected = load_data(rows, group_separator="none").fingerprint
    assert load_data(write(text), group_separator="none").fingerprint == expected


def test_both_columns_of_a_merge_are_named_and_a_file_of_items_beats_a_guess(write):
    merged = PAIRS.assign(genre_x=list("AB") * 72, genre_y="C")
    with pytest.raises(InputError, match="'genre_x' and 'genre_y' could each be the group"):
        load_data(merged)
    write(table("item", "XY").to_csv(index=False), "d/items.csv")
    assert load_data(write(merged.to_csv(), "d/clicks.csv").parent).group_names == ("X", "Y")


def test_pandas_index_is_no_group_and_can_be_named_as_the_ids(write):
    users = table("user", "FM").rename(columns={"group": "tier"})
    twice = pd.read_csv(write(users.to_csv())).to_csv()
    assert load_data(ROWS, users=write(twice)).user_group_names == ("F", "M")
    items = write(table("item", "AB").set_index("item").rename_axis(None).to_csv())
    with pytest.raises(InputError, match="give --items-columns item,group"):
        load_data(PAIRS, items=items)
    named = load_data(PAIRS, items=items, items_columns="item,group")
    assert named.fingerprint == load_data(ROWS).fingerprint


def test_items_without_interactions_are_counted_by_group_also_once_prepared(tmp_path, caplog):
    unused = pd.DataFrame({"item": list("vwxyz"), "group": ["A", "A", "New", "A|C", ""]})
    items = pd.concat([table("item", "ABC"), unused])
    prepare(PAIRS, tmp_path / "p", items=items)
    expected = {"items": 5, "groups": {"A": 3, "C": 1, "New": 1}}
    assert describe(tmp_path / "p")["items_without_interactions"] == expected
    assert "5 (3 A, 1 C, 1 New). They cannot be recommended" in caplog.text
    chosen = describe(PAIRS, items=items, groups="A,B")["items_without_interactions"]
    assert chosen == {"items": 3, "groups": {"A": 3}}


def test_every_user_and_item_that_the_filters_remove_is_counted(caplog):
    more = [("low", "i0", "A", 1), ("u0", "disliked", "A", 1), ("fan", "both", "A|B", 5)]
    rows = ROWS.assign(rating=5)
    rows = pd.concat([rows, pd.DataFrame(more, columns=rows.columns)])
    with caplog.at_level(logging.INFO):
        data = load_data(rows, min_rating=3)
    assert data.origin["emptied_by_filters"] == {"users": 2, "items": 1}
    assert "Dropped users that this left without interactions: 2." in caplog.text


def test_further_sheets_of_interactions_are_named(tmp_path, caplog):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        ROWS[:72].to_excel(book, sheet_name="May")
        ROWS[72:].to_excel(book, sheet_name="June")
    assert describe(tmp_path / "a.xlsx")["users"] == 6 and "the sheets 'June'" in caplog.text


def test_the_rows_of_users_who_are_only_in_the_test_file_are_kept_aside(write, tmp_path):
    test = write(ROWS[:2].assign(user="new").to_csv() + "2,u0,i0,A\n3,u0,i1,B\n")
    prepare(ROWS[2:], tmp_path / "p", test=test)
    data = load_data(tmp_path / "p")
    assert data.test_only == (("new", "i0", "A"), ("new", "i1", "B"))
    assert "new" not in data.user_ids and data.without_test().test_only == ()


def test_full_width_ratings_and_east_asian_dates():
    days = [(n % 7 + 1, n % 23 + 1) for n in range(144)]
    plain = ROWS.assign(rating=["4.5", "1", "3"] * 48, time=[f"2024-{m}-{d} 9:30" for m, d in days])
    other = plain.assign(
        rating=plain["rating"].map(wide),
        time=[f"2024年{wide(str(m))}月{d}日 9:30" for m, d in days],
    )
    first, second = (describe(rows, min_rating=2, split="time") for rows in (plain, other))
    assert first["fingerprint"] == second["fingerprint"] and first["interactions"] == 96


@pytest.mark.parametrize("header", [["who", "what", "kind"], False])
def test_a_header_with_other_names_is_no_row_when_the_columns_are_listed(write, header):
    file = write(ROWS.to_csv(index=False, header=header))
    assert load_data(file, columns="user,item,group").fingerprint == load_data(ROWS).fingerprint
