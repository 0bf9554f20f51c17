import json

import pandas as pd
import pytest

from fairneg.data import describe, load_data, prepare, save_data
from fairneg.errors import InputError


@pytest.fixture
def folder(text, write, tmp_path):
    prepare(write(text), tmp_path / "out")
    return tmp_path / "out"


def edit(path, change):
    change(pd.read_parquet(path)).to_parquet(path)


def test_the_files_hold_the_users_own_ids(folder, rows):
    pairs = pd.concat(pd.read_parquet(folder / f"{n}.parquet") for n in ("train", "valid", "test"))
    joined = pairs.merge(pd.read_parquet(folder / "items.parquet"))
    assert sorted(joined.itertuples(index=False, name=None)) == sorted(rows)


def test_loading_gives_the_same_data_in_any_row_order(folder):
    for path in folder.glob("*.parquet"):
        edit(path, lambda frame: frame[::-1])
    assert describe(folder) == describe(folder.parent / "data.csv")


def test_an_edited_test_split_changes_only_the_test_split(folder, caplog):
    before = load_data(folder)
    edit(folder / "test.parquet", lambda frame: frame[:1])
    after = load_data(folder)
    assert len(after.test) == 1
    assert after.fingerprint != before.fingerprint
    assert after.without_test().fingerprint == before.without_test().fingerprint
    assert "has changed since it was prepared" in caplog.text


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("test", lambda frame: frame.assign(user="new"), "row 1: user 'new' is not in train"),
        ("valid", lambda frame: frame.assign(item="new"), "item 'new' is not in items.parquet"),
        ("train", lambda frame: frame.assign(item=None), "row 1: the item is missing"),
        ("test", lambda frame: frame[["user"]], "no column 'item'"),
        ("test", lambda frame: frame[:0], "has no rows"),
        ("items", lambda frame: pd.concat([frame, frame[:1]]), "more than once"),
        ("items", lambda frame: frame.assign(group="a"), "only the group 'a'"),
    ],
)
def test_a_bad_edit_is_refused(folder, name, change, message):
    edit(folder / f"{name}.parquet", change)
    with pytest.raises(InputError, match=f"{name}.parquet.*{message}"):
        load_data(folder)


def test_a_leaking_damaged_or_missing_file_is_refused(folder):
    test = folder / "test.parquet"
    test.write_bytes((folder / "train.parquet").read_bytes())
    with pytest.raises(InputError, match="in train.parquet too"):
        load_data(folder)
    test.write_bytes(test.read_bytes()[:50])
    with pytest.raises(InputError, match="cannot be read"):
        load_data(folder)
    test.unlink()
    with pytest.raises(InputError, match="is missing"):
        load_data(folder)


def test_a_later_format_is_refused(folder):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_data(folder)


def test_only_the_same_data_may_be_prepared_again(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    prepare(folder.parent / "data.csv", folder)
    with pytest.raises(InputError, match="never overwritten"):
        prepare(folder.parent / "data.csv", folder, split_seed=1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_occupied_folder_is_refused_before_the_source_is_read(write):
    with pytest.raises(InputError, match="never overwritten"):
        prepare("absent.csv", write("mine", "notes.txt").parent)


def test_a_copy_without_its_test_split_is_not_saved(folder):
    with pytest.raises(InputError, match="no test split"):
        save_data(load_data(folder).without_test(), folder.parent / "other")


def test_options_cannot_change_data_that_are_split(folder):
    data = load_data(folder, split_seed=0)
    assert load_data(data) is data
    for source in (folder, data):
        with pytest.raises(InputError, match="--split-seed cannot apply"):
            load_data(source, split_seed=1)
