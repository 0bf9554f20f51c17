"""Every layout of the same lists is read as the same lists, and a bad file is refused."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairneg import InputError
from fairneg.data.lists.outside_lists import OutsideLists
from fairneg.errors import naming_flags
from fairneg.methods.external import ExternalConfig

LISTS = {"1": [30, 4, 100], "2": [7], "3": [4, 30]}
SCORES = [0.75, 0.5, -0.25]
LONG = pd.DataFrame(
    [(u, item, n + 1, SCORES[n]) for u, items in LISTS.items() for n, item in enumerate(items)],
    columns=["user", "item", "rank", "score"],
)
SHUFFLED = LONG.iloc[[2, 5, 3, 0, 4, 1]]


def cells(write, **more):
    columns = {name: [each(items) for items in LISTS.values()] for name, each in more.items()}
    return pd.DataFrame({"user": list(LISTS), "items": list(map(write, LISTS.values())), **columns})


def pairs(items):
    return list(zip(items, SCORES, strict=False))


def records(items):
    return [{"rating": score, "movieId": item} for item, score in pairs(items)]


def trec(separator):
    rows = ((r.user, "Q0", r.item, 0, r.score, "run") for r in SHUFFLED.itertuples())
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def read(source, folder=None, name="lists.csv", **options):
    if isinstance(source, str):
        (file := folder / name).write_text(source)
        return ExternalConfig(scores=file, **options).lists()
    return ExternalConfig(scores="frame", **options).read(source)


def as_dict(lists, values=None):
    values = [lists.item_ids[at] for at in lists.items] if values is None else values.tolist()
    spans = zip(lists.user_ids, lists.starts, lists.starts[1:], strict=False)
    return {user: values[first:last] for user, first, last in spans if last > first}


def assert_is_the_example(lists, has_scores):
    assert as_dict(lists) == {user: list(map(str, items)) for user, items in LISTS.items()}
    assert lists.has_scores == has_scores
    expected = SCORES if has_scores else [1, 1 / 2, 1 / 3]
    assert as_dict(lists, lists.scores)["1"] == pytest.approx(expected)


FRAMES = {
    "both": (SHUFFLED, True),
    "scores": (SHUFFLED.drop(columns="rank"), True),
    "ranks": (SHUFFLED.drop(columns="score"), False),
    "rows": (LONG[["user", "item"]].iloc[[0, 3, 4, 1, 5, 2]], False),
    "spark": (SHUFFLED.set_axis(["userId", "movieId", "x", "prediction"], axis=1), True),
    "recbole": (SHUFFLED.set_axis(["user_id:token", "item_id:token", "x", "score"], axis=1), True),
    "lists": (cells(list), False),
    "arrays": (cells(np.array, scores=lambda items: np.float32(SCORES[: len(items)])), True),
    "text arrays": (cells(lambda items: np.array(items).astype(str)), False),
    "mixed": (cells(lambda items: str([str(items[0]), *items[1:]])), False),
    "numpy scalars": (cells(lambda items: str(list(np.array(items)))), False),
    "pairs": (cells(pairs), True),
    "records": (cells(records), True),
    "mappings": (cells(lambda items: json.dumps(dict(pairs(items)))), True),
    "postgres": (cells(lambda items: "{" + ",".join(map(str, items)) + "}"), False),
    "kaggle": (
        cells(lambda items: " ".join(map(str, items))).set_axis(["user", "prediction"], axis=1),
        False,
    ),
    "wide": (
        LONG.pivot(index="user", columns="rank", values="item").add_prefix("top_").reset_index(),
        False,
    ),
}


@pytest.mark.parametrize("layout", FRAMES)
@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "jsonl"])
def test_a_table_in_any_layout_and_format(layout, kind, tmp_path):
    (frame, has_scores), file = FRAMES[layout], tmp_path / f"lists.{kind}"
    if kind == "csv":
        frame.to_csv(file, index=False)
    elif kind == "parquet":
        frame.to_parquet(file)
    elif kind == "jsonl":
        frame.to_json(file, orient="records", lines=True)
    lists = read(frame) if kind == "frame" else ExternalConfig(scores=file).lists()
    assert_is_the_example(lists, has_scores)


@pytest.mark.parametrize("kind", ["frame", "parquet", "jsonl"])
def test_pairs_with_whole_scores_are_not_taken_for_items(kind, tmp_path):
    frame = cells(lambda items: [(item, 9 - rank) for rank, item in enumerate(items)])
    frame.to_parquet(tmp_path / "lists.parquet")
    frame.to_json(tmp_path / "lists.jsonl", orient="records", lines=True)
    lists = (
        read(frame)
        if kind == "frame"
        else ExternalConfig(scores=tmp_path / f"lists.{kind}").lists()
    )
    assert as_dict(lists) == {user: list(map(str, items)) for user, items in LISTS.items()}
    assert as_dict(lists, lists.scores)["1"] == [9, 8, 7]


@pytest.mark.parametrize("layout", ["both", "arrays", "records", "wide"])
def test_parquet_in_batches(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("fairneg.data.lists.parquet._BATCH_VALUES", 2)
    monkeypatch.delattr("fairneg.data.lists.files.read_table")
    FRAMES[layout][0].to_parquet(file := tmp_path / "lists.parquet")
    assert_is_the_example(ExternalConfig(scores=file).lists(), FRAMES[layout][1])


@pytest.mark.parametrize(
    ("last", "message"), [([1, np.inf], "row 3: the score 'inf'"), ([1], "row 3: 2 items have 1")]
)
def test_an_error_in_a_later_batch_names_its_row(last, message, tmp_path, monkeypatch):
    monkeypatch.setattr("fairneg.data.lists.parquet._BATCH_VALUES", 2)
    cells(list).assign(scores=[SCORES, [1], last]).to_parquet(file := tmp_path / "lists.parquet")
    with pytest.raises(InputError, match=message):
        ExternalConfig(scores=file).lists()


@pytest.mark.parametrize(
    ("text", "has_scores", "options"),
    [
        (trec(" "), True, {}),
        (trec(" \t "), True, {}),
        ("\ufeff" + trec(" ").replace("\n", "\r"), True, {}),
        (json.dumps(LISTS), False, {}),
        (json.dumps({u: dict(pairs(items)[::-1]) for u, items in LISTS.items()}), True, {}),
        ("1 30 4 100\n2 7\n3 4 30\n", False, {}),
        (SHUFFLED.to_csv(sep=";", decimal=","), True, {}),
        (SHUFFLED.drop(columns="rank").to_csv(header=False, index=False), True, {}),
        (SHUFFLED.to_csv(header=False, index=False), False, {"columns": "user,item,rank"}),
        (
            SHUFFLED.to_csv(header=list("abcd"), index=False),
            True,
            {"user_col": "a", "item_col": "b", "score_col": "d"},
        ),
    ],
)
def test_text_that_has_no_usual_header(text, has_scores, options, tmp_path):
    assert_is_the_example(read(text, tmp_path, "lists.txt", **options), has_scores)


def test_archives_parts_and_spreadsheets_have_one_fingerprint(tmp_path):
    (tmp_path / "run.gz").write_bytes(gzip.compress(trec(" ").encode()))
    with zipfile.ZipFile(tmp_path / "run.zip", "w") as archive:
        archive.writestr("run.txt", trec("\t"))
    SHUFFLED.to_excel(tmp_path / "lists.xlsx", index=False)
    (tmp_path / "parts").mkdir()
    for number, part in enumerate((SHUFFLED[:2], SHUFFLED[2:])):
        part.to_parquet(tmp_path / "parts" / f"part-{number}.parquet")
    found = {ExternalConfig(scores=file).lists().fingerprint for file in tmp_path.iterdir()}
    assert found == {OutsideLists.from_bytes(read(LONG).to_bytes()).fingerprint}
    assert read(LONG.assign(score=LONG["score"] * 2)).fingerprint not in found


def test_ids_stay_text_and_long_arrays_span_lines(tmp_path):
    titles = ["Heat, The", "007", "it's", *(f"Toy Story {n}" for n in range(30))]
    scores = np.linspace(1, 0, len(titles))
    frame = pd.DataFrame({"user": ["a"], "items": [np.array(titles)], "scores": [scores]})
    assert (text := frame.to_csv(index=False)).count("\n") > 4
    assert as_dict(read(text, tmp_path)) == {"a": titles}
    for ids in (titles, ["{6F9619FF-8B86}", "{00C04FC9-64FF}"]):
        assert as_dict(read(pd.DataFrame({"user": "a", "item": ids}))) == {"a": ids}


def test_a_line_of_six_numbers_is_no_trec_run(tmp_path):
    assert as_dict(read("1 0 5 7 8 9\n2 3\n", tmp_path, "a.txt")) == {"1": [*"05789"], "2": ["3"]}


VALUES = st.sampled_from([-np.inf, -2.0, -1e-42, -0.0, 0.0, 1e-300, 1.0, 1 + 1e-12, 3e9, 1e30])
ROWS = st.tuples(st.sampled_from("abc"), st.sampled_from("pqrstu"), st.integers(0, 3), VALUES)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(ROWS, min_size=1, max_size=20), st.sampled_from(["rank", "score", "rank score"]))
def test_the_order_is_by_rank_then_score_then_row(rows, used):
    def key(row):
        return row[2] * ("rank" in used), -row[3] if "score" in used else 0

    expected, kept = {}, [row for row in rows if row[3] > -np.inf or "score" not in used]
    for row in sorted(kept, key=key):
        expected.setdefault(row[0], {}).setdefault(row[1], key(row))
    lists = read(pd.DataFrame(rows, columns=LONG.columns)[["user", "item", *used.split()]])
    assert as_dict(lists) == {user: list(items) for user, items in expected.items()}
    assert lists.counts == {
        "rows": len(rows),
        "filtered_items": len(rows) - len(kept),
        "repeated_items": len(kept) - sum(map(len, expected.values())),
        "ties": sum(len(keys) - len(set(keys.values())) for keys in expected.values()),
    }
    for user, scores in as_dict(lists, lists.scores).items():
        assert (np.diff(scores) < 0).all()
        assert all(score == 0 or abs(score) >= np.finfo(np.float32).tiny for score in scores)
        if lists.has_scores:
            own = [-score for _, score in expected[user].values()]
            assert scores == pytest.approx(own, rel=1e-5, abs=1e-30)


def test_a_file_is_sorted_in_parts_as_in_one(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 20, (300, 3)), columns=["user", "item", "score"])
    whole = read(frame)
    monkeypatch.setattr("fairneg.data.lists.ordering._CHUNK", 7)
    assert (read(frame).fingerprint, read(frame).counts) == (whole.fingerprint, whole.counts)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,item,score\n1,2,0.5\n1,3,high\n", "line 3: the score 'high' is not a number"),
        ("user,item,score\n1,2,0.5\n1,3,\n", "line 3: the score '' is missing"),
        ("user,item,score\n1,2,inf\n", "line 2: the score 'inf' is missing or infinite"),
        ("user,item,rank\n1,2,nan\n", "line 2: the rank 'nan' is missing"),
        ("user,item,rank\n,2,1\n", "line 2: the user id is missing"),
        ("user,item,rank\n1,1.23457E+15,1\n", "line 2: the item id .* is a rounded number"),
        ("who,what,score\n1,2,3\n", "no user column .* the setting `user_col`"),
        ("user,item,pred,prob\n1,2,3,4\n", "'pred' and 'prob' could each be the score column"),
        ("1,7,1\n1,8,2\n2,7,1\n", "could hold ranks or scores.*`columns=user,item,rank`"),
        ('user,items,scores\n1,[5],[1]\n2,"[5, 6]",[1]\n', "line 3: 2 items have 1 scores"),
        ("user,items\n1,\"[{'a': 1}, {'a': 2}]\"\n", "line 2: this list cannot be read"),
        ("user,items\n1,[]\n", "lists no item"),
        ("user,item,score\n", "has no rows"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(text, message, tmp_path):
    with naming_flags(), pytest.raises(InputError, match=message):
        read(text, tmp_path)


def test_an_unread_column_that_may_give_the_order_is_named(caplog):
    assert read(LONG.set_axis(["user", "item", "a", "p_click"], axis=1)).order == "rows"
    assert "'p_click'" in caplog.text
    assert "`score_col`" in caplog.text
