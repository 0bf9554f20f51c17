import json

import numpy as np
import pandas as pd
import pytest

from fairneg.data import describe, load_data, prepare
from fairneg.errors import InputError

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"user": RNG.integers(0, 12, 300), "item": RNG.integers(0, 30, 300)})
ROWS["group"] = ROWS["item"] % 2
USERS = pd.DataFrame({"user_id": range(10), "age": [20, 30] * 5, "gender": list("FFFMMMMMMM")})
EXPECTED = {str(user): gender for user, gender in enumerate("FFFMMMMMMM")}


def groups_of(data):
    pairs = zip(data.user_ids, data.user_groups.tolist(), strict=True)
    return {user: data.user_group_names[group] for user, group in pairs if group >= 0}


WRITERS = {
    "u.csv": lambda file: USERS.to_csv(file, index=False),
    "u.tsv.gz": lambda file: USERS.to_csv(file, sep="\t", index=False),
    "u.parquet": USERS.to_parquet,
    "u.jsonl": lambda file: USERS.to_json(file, orient="records", lines=True),
    "any.csv": lambda file: (
        USERS[["gender", "user_id"]].set_axis(["kind", "id"], axis=1).to_csv(file, index=False)
    ),
    "floats.csv": lambda file: USERS.astype({"user_id": float}).to_csv(file, index=False),
    "users.dat": lambda file: file.write_text(
        "".join(f"{u}::{g}::1::2::3\n" for u, g in EXPECTED.items())
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_groups(tmp_path, name, caplog):
    WRITERS[name](tmp_path / name)
    assert groups_of(load_data(ROWS, users=tmp_path / name)) == EXPECTED
    assert "2 of 12 users have no group" in caplog.text


def test_user_groups_survive_preparing_and_leave_other_data_as_it_was(tmp_path):
    plain, grouped = prepare(ROWS, tmp_path / "a"), prepare(ROWS, tmp_path / "b", users=USERS)
    versions = [json.loads((tmp_path / n / "manifest.json").read_text())["version"] for n in "ab"]
    assert versions == [1, 2] and plain.fingerprint != grouped.fingerprint
    assert groups_of(load_data(tmp_path / "b")) == EXPECTED
    assert load_data(tmp_path / "a", users=USERS).fingerprint == grouped.fingerprint
    assert load_data(tmp_path / "b").fingerprint == grouped.fingerprint
    summary = describe(tmp_path / "a", users=USERS, user_group_col="age")
    assert {name: each["users"] for name, each in summary["user_groups"].items()} == {
        "20": 5,
        "30": 5,
    }
    assert summary["users_without_group"] == 2 and "user_groups" not in describe(plain)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"users": USERS.assign(user_id=USERS["user_id"] + 100)}, "no group for any user"),
        ({"users": USERS.assign(gender="F")}, "must be 2 to 100"),
        ({"users": USERS.rename(columns={"gender": "x"})}, "--user-group-col"),
        ({"users": USERS.assign(user_id=1)}, "user '1' is in 'M', but in 'F'"),
        ({"users": USERS, "user_group_col": "agee"}, "'age'"),
        ({"users": "nowhere.csv"}, "nowhere.csv"),
        ({"user_group_col": "age"}, "without --users"),
    ],
)
def test_a_wrong_table_of_users_names_its_fix(options, words):
    with pytest.raises(InputError, match=words):
        load_data(ROWS, **options)
