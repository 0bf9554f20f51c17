"""Files that could give a wrong data set without an error."""

import pandas as pd
import pytest

from fairneg.data import describe

PAIRS = [(user, 10 + (user + n) % 12) for user in range(30) for n in range(7)]


@pytest.mark.parametrize("more", [" 1", " 5 1600000000"])
def test_a_test_file_with_one_row_per_user_has_the_training_files_layout(write, more):
    write("".join(f"{u} {i}{more}\n" for n, (u, i) in enumerate(PAIRS) if n % 7), "d/train.txt")
    test = write("".join(f"{u} {i}{more}\n" for u, i in PAIRS[::7]), "d/test.txt")
    summary = describe(test.parent, head_share=0.5)
    assert (summary["items"], summary["splits"]["test"]) == (12, 30)


def test_a_file_without_a_header_has_the_columns_of_the_first(write):
    rows = [f"{item},u{user},1\n" for user, item in PAIRS]
    train = write("item,user,rating\n" + "".join(r for n, r in enumerate(rows) if n % 7), "a.csv")
    summary = describe(train, test=write("".join(rows[::7]), "b.csv"), head_share=0.5)
    assert (summary["users"], summary["items"], summary["splits"]["test"]) == (30, 12, 30)


@pytest.mark.parametrize(
    "valid", ["dev.csv", "eval.csv", "tune.csv", "valid_data.csv", "x_vad.csv"]
)
def test_the_validation_file_is_found_and_other_tables_are_named(write, caplog, valid):
    frame = pd.DataFrame(PAIRS, columns=["user", "item"])
    parts = {"test.csv": frame[::7], valid: frame[1::7], "train.csv": frame[frame.index % 7 > 1]}
    for name, part in (parts | {"extra.csv": frame}).items():
        folder = write(part.to_csv(index=False), f"d/{name}").parent
    assert describe(folder, head_share=0.5)["splits"] == {"train": 150, "valid": 30, "test": 30}
    assert f"Not read in {folder}: extra.csv." in caplog.text


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(["asin", "parent_asin"], ["parent_asin"]), (["isbn"], ["book_id", "isbn"])],
)
def test_the_join_uses_the_column_that_both_files_have(ours, theirs):
    def table(items, names):
        return pd.DataFrame({name: [f"{name}{item}" for item in items] for name in names})

    users, items = zip(*PAIRS, strict=True)
    catalogue = table(range(10, 22), theirs).assign(group=list("AB") * 6)
    assert describe(table(items, ours).assign(user=users), items=catalogue)["items"] == 12


@pytest.mark.parametrize(
    ("respell", "cause"),
    [
        (str.upper, "upper and lower case"),
        (lambda item: f"00{item}", "leading zeros"),
        (lambda item: f"sku:{item}", "a prefix or a suffix"),
        (lambda item: f"{item}9", "--item-col"),
    ],
)
def test_a_join_that_loses_many_rows_names_its_cause(caplog, respell, cause):
    pairs = pd.DataFrame([(user, f"{item}a") for user, item in PAIRS], columns=["user", "item"])
    ids = [respell(f"{item}a") if item < 14 else f"{item}a" for item in range(10, 22)]
    describe(pairs, items=pd.DataFrame({"item": ids, "group": list("AB") * 6}))
    (warning,) = [text for text in caplog.messages if "% of the interactions" in text]
    assert cause in warning


@pytest.mark.parametrize(
    ("name", "values"),
    [("label", [0, 1, 1]), ("is_click", [False, True, True]), ("rating", [-1, 1, 1])],
)
def test_rows_that_are_no_clicks_get_a_warning_whose_advice_works(caplog, write, name, values):
    frame = pd.DataFrame(PAIRS, columns=["user", "item"]).assign(**{name: values * 70})
    for source in (frame, write(frame.to_csv(index=False))):
        caplog.clear()
        assert describe(source, head_share=0.5)["interactions"] == 210
        assert "70 rows" in caplog.text and f"--rating-col {name} --min-rating 1" in caplog.text
        caplog.clear()
        kept = describe(source, head_share=0.5, rating_col=name, min_rating=1)
        assert kept["interactions"] == 140 and "all the same" not in caplog.text
    describe(frame.assign(**{name: [0, 1, 5] * 70}), head_share=0.5)
    assert "all the same" not in caplog.text
