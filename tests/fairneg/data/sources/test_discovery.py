"""Data that comes as several files: other tools' layouts, and the user's own splits."""

import shutil

import pytest

from fairneg.data import describe, load_data, prepare
from fairneg.errors import InputError

PAIRS = [(user, (user + n) % 12 + 1) for user in range(1, 25) for n in range(8)]
GENRE = {item: "Horror" if item % 2 else "Sci-Fi" for item in range(1, 13)}
ROWS = [(str(user), str(item), GENRE[item]) for user, item in PAIRS]


def lines(form, rows, head=""):
    return head + "".join(form.format(*row) + "\n" for row in rows)


def flags(genre):
    return "|".join(str(int(at == {"Horror": 11, "Sci-Fi": 15}[genre])) for at in range(19))


ITEMS = lines("{},{}", GENRE.items(), "item,genre\n")
LAYOUTS = {
    "ratings.dat": {
        "ratings.dat": lines("{}::{}::4::99", PAIRS),
        "movies.dat": lines("{}::Amélie: 2 (2001)::{}", GENRE.items()).encode("latin-1"),
    },
    "ratings.csv": {
        "ratings.csv": lines("{},{},4.5,99", PAIRS, "userId,movieId,rating,timestamp\n"),
        "movies.csv": lines('{},"A, B",{}', GENRE.items(), "movieId,title,genres\n"),
        "tags.csv": "userId,movieId,tag\n",
    },
    "u.data": {
        "u.data": lines("{}\t{}\t4\t99", PAIRS),
        "u.item": lines(
            "{}|Misérables|01-Jan||u|{}", [(i, flags(g)) for i, g in GENRE.items()]
        ).encode("latin-1"),
        "u1.test": "",
    },
    "films.inter": {
        "films.inter": lines("{}\t{}\t4", PAIRS, "user_id:token\titem_id:token\trating:float\n"),
        "films.item": lines(
            '{}\t"Big\t{}', GENRE.items(), "item_id:token\ttitle:token_seq\tclass:token_seq\n"
        ),
    },
    "": {"clicks.csv": lines("{},{}", PAIRS, "user,item\n"), "items.csv": ITEMS},
}


@pytest.fixture
def clean_fingerprint(write):
    return load_data(write(lines("{},{},{}", ROWS, "user,item,group\n"), "clean.csv")).fingerprint


@pytest.mark.parametrize("main", LAYOUTS)
def test_a_layout_is_read_by_its_folder_its_archive_or_its_main_file(
    main, write, clean_fingerprint, tmp_path
):
    for name, content in LAYOUTS[main].items():
        write(content, f"set/{name}")
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "set")
    for source in (tmp_path / "set", archive, tmp_path / "set" / main):
        assert load_data(source).fingerprint == clean_fingerprint


def test_recboles_lists_of_groups_are_split_at_spaces(write):
    files = LAYOUTS["films.inter"]
    write(files["films.item"].replace("\tHorror", "\tHorror War", 1), "films.item")
    dropped = load_data(write(files["films.inter"], "films.inter")).origin["dropped"]
    assert dropped == [{"reason": "items in several groups", "items": 1, "interactions": 16}]


@pytest.mark.parametrize(
    "form", ["A{0:012},B{1:09},5.0,1400000000", "B{1:09},A{0:012},5.0,1400000000"]
)
def test_amazons_headerless_ratings_in_either_order(form, write, triples, tmp_path):
    expected = {(f"A{user:012}", f"B{item:09}", GENRE[item]) for user, item in PAIRS}
    items = write(lines("B{:09},{}", GENRE.items(), "asin,category\n"), "meta.csv")
    assert triples(load_data(write(lines(form, PAIRS)), items=items)) == expected
    for genre in set(GENRE.values()):
        write(lines(form, [p for p in PAIRS if GENRE[p[1]] == genre]), f"all/ratings_{genre}.csv")
    assert triples(load_data(tmp_path / "all")) == expected


def test_any_headerless_file_can_have_its_columns_named(write, clean_fingerprint, caplog):
    path = write(lines("{2};{1};{0}", ROWS))
    with pytest.raises(InputError, match="no group column"):
        load_data(path)
    assert "is read as user,item,rating. If that is wrong, give --columns" in caplog.text
    assert load_data(path, columns="group,item,user").fingerprint == clean_fingerprint


@pytest.mark.parametrize("decimals_in", ["interactions", "items"])
def test_a_spreadsheets_12_point_0_in_one_file_is_12(decimals_in, write, clean_fingerprint, caplog):
    forms = ("{},{}.0", "{},{}") if decimals_in == "interactions" else ("{},{}", "{}.0,{}")
    items = write(lines(forms[1], GENRE.items(), "item,group\n"), "items.csv")
    assert (
        load_data(write(lines(forms[0], PAIRS, "user,item\n")), items=items).fingerprint
        == clean_fingerprint
    )
    assert "is read as '" in caplog.text


GIVEN = {
    "train": [row for at, row in enumerate(ROWS) if at % 8 < 5],
    "valid": ROWS[5::8],
    "test": ROWS[6::8] + ROWS[7::8],
}


@pytest.fixture
def given(write):
    head = "user,item,group\n"
    return {
        name: write(lines("{},{},{}", rows, head), f"own/{name}.csv")
        for name, rows in GIVEN.items()
    }


def test_given_splits_are_kept_through_a_prepared_folder(given, triples, tmp_path):
    data = prepare(given["train"], tmp_path / "out", valid=given["valid"], test=given["test"])
    assert {name: triples(data, name) for name in GIVEN} == {n: set(r) for n, r in GIVEN.items()}
    assert load_data(tmp_path / "own").fingerprint == load_data(tmp_path / "out").fingerprint
    assert load_data(tmp_path / "own").fingerprint == data.fingerprint


def test_lightgcns_lists_get_their_validation_from_training(write, triples, tmp_path):
    for name, rows in {"train": GIVEN["train"], "test": [*GIVEN["test"], ("99", "1", "")]}.items():
        users = dict.fromkeys(row[0] for row in rows)
        adjacency = [(user, " ".join(row[1] for row in rows if row[0] == user)) for user in users]
        write(lines("{} {}", adjacency) + "77\n", f"lists/{name}.txt")
    with pytest.raises(InputError, match="no group column .* --head-share"):
        load_data(tmp_path / "lists")
    data = load_data(tmp_path / "lists" / "train.txt", items=write(ITEMS))
    assert triples(data, "test") == set(GIVEN["test"])
    assert triples(data, "train", "valid") == set(GIVEN["train"]) and set(data.valid.counts) == {1}
    assert data.origin["dropped"][0]["reason"] == "users who are only in the test file"


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            GIVEN["train"][3],
            r"test.csv, line 50: user '1' with item '5' is also at .*train.csv, line 5",
        ),
        (
            ("1", "12", "Horror"),
            r"test.csv, line 50: item '12' is in 'Horror', but in 'Sci-Fi' at .*train",
        ),
        (
            ("1", "13", "War"),
            r"test.csv, line 50: the group 'War'.* nothing held out for validation",
        ),
    ],
)
def test_an_error_across_files_names_both_locations(row, message, given, tmp_path):
    given["test"].write_text(given["test"].read_text() + ",".join(row))
    with pytest.raises(InputError, match=message):
        load_data(tmp_path / "own")


def test_describe_shows_a_group_that_cannot_be_scored(write, caplog):
    path = write(lines("{},{},{}", [*ROWS, ("new", "13", "War")], "user,item,group\n"))
    assert describe(path)["groups"]["War"] == {"items": 1, "interactions": 1}
    assert "line 194: the group 'War'" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"valid": "own/valid.csv"}, "--valid needs --test"),
        ({"test": "own/test.csv", "split": "time"}, "already split"),
        ({"test": "own/none.csv"}, "Cannot read own/none.csv"),
        ({"time_col": "t"}, "--time-col has no effect without --split time"),
        ({"head_share": 0.2, "groups": "a,b"}, "both set groups"),
        ({"groups": "Horor,Sci-Fi"}, "train.csv has no group 'Horor'. Did you mean 'Horror'"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        load_data("own/train.csv", **options)
