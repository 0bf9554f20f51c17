"""A user group that is too small to measure sets no gap."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fairneg import InputError, train
from fairneg.data import describe, load_data, save_data
from tests.support.datasets import biased_dataset

DATA = biased_dataset(n_users=300)
EVALUATED = np.intersect1d(*DATA.evaluated_users)
EASE = {"method": "ease", "ks": 8, "engine": "torch", "device": "cpu"}


def grouped(**sizes):
    groups = np.full(DATA.n_users, -1, np.int32)
    members = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    groups[EVALUATED[: len(members)]] = members
    return replace(DATA, user_group_names=tuple(sizes), user_groups=groups)


@pytest.mark.parametrize("rerank", [{}, {"rerank": 0.05}])
def test_small_groups_change_no_metric_and_no_interval(rerank):
    got = train(grouped(F=120, M=30, X=29, Y=1), EASE | rerank)
    expected = train(replace(grouped(F=120, M=30), min_group_users=1), EASE | rerank)
    assert (got.valid, got.test) == (expected.valid, expected.test)
    assert got.test_interval == expected.test_interval
    assert got.test["user_gap_at_8"] == abs(got.test["ndcg_at_8/F"] - got.test["ndcg_at_8/M"]) > 0


def test_they_are_named_once(caplog):
    ids = [DATA.user_ids[user] for user in EVALUATED[:101]]
    data = load_data(DATA, users=pd.DataFrame({"user": ids, "group": ["F", "M"] * 50 + ["X"]}))
    train(data, EASE)
    (notice,) = [text for text in caplog.messages if "too small to measure" in text]
    assert "'X'" in notice and "'F'" not in notice
    assert describe(data)["small_user_groups"] == ["X"]


def test_the_two_largest_are_always_compared_but_never_a_single_user():
    assert grouped(F=4, M=5, X=3).small_user_groups == ["X"]
    with pytest.raises(InputError, match="Fewer than two user groups have several users"):
        train(grouped(F=100, X=1), EASE)


def test_a_group_that_the_sample_makes_too_small_is_named(caplog):
    result = train(grouped(F=100, M=100, Sampled=35), EASE | {"eval_users": 150})
    assert "ndcg_at_8/Sampled" in result.test.keys() - result.valid.keys()
    assert caplog.text.count("too few users of 'Sampled'") == 1


def test_data_that_an_earlier_release_stored_is_measured_as_it_was(tmp_path, caplog):
    save_data(grouped(F=100, M=100, X=2), tmp_path / "p")
    assert load_data(tmp_path / "p").small_user_groups == ["X"]
    manifest = json.loads((file := tmp_path / "p" / "manifest.json").read_text())
    del manifest["min_group_users"]
    file.write_text(json.dumps(manifest))
    assert load_data(tmp_path / "p").small_user_groups == []
    assert "as they did when these data were stored" in caplog.text
    assert load_data(tmp_path / "p", users=file.with_name("users.parquet")).small_user_groups == [
        "X"
    ]
