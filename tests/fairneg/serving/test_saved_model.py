import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import Embeddings, InputError, load_model, save_model, train
from tests.support.datasets import item_sets, random_dataset, tastes_dataset

SETTINGS = {"epochs": 1, "dim": 4, "ks": 2}


@pytest.fixture(scope="module")
def result():
    return train(tastes_dataset(), SETTINGS)


@given(
    st.integers(0, 999),
    st.integers(1, 11),
    st.sampled_from(["all", "train", "train+valid", "none"]),
)
def test_lists_equal_brute_force_also_with_ties(tmp_path_factory, result, seed, k, exclude):
    data, rng = random_dataset(seed, 13, (5, 4), density=0.8), np.random.default_rng(seed)
    users, items = (rng.integers(-1, 2, (count, 2)).astype(np.float32) for count in (13, 9))
    vectors = Embeddings(torch.tensor(users), torch.tensor(items))
    save_model(
        replace(result, data=data, embeddings=vectors), folder := tmp_path_factory.mktemp("m")
    )
    splits = [
        item_sets(s) for name, s in data.splits.items() if name in exclude or exclude == "all"
    ]
    expected = []
    for user, scores in enumerate(users @ items.T):
        unseen = [item for item in range(9) if not any(item in split[user] for split in splits)]
        top = sorted(unseen, key=lambda item: -scores[item])[:k]
        expected += [
            [f"u{user}", rank, f"i{item}", scores[item]] for rank, item in enumerate(top, 1)
        ]
    model = load_model(folder)
    assert model.recommend(k=k, exclude=exclude).values.tolist() == expected
    assert model.recommend("u3", k, exclude).values.tolist() == [
        row for row in expected if row[0] == "u3"
    ]


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"users": ["u1", "nobody", 7]}, "know the user 'nobody' and 1 more.*such as 'u0'"),
        ({"k": 0}, "k cannot be 0"),
        ({"exclude": "seen"}, "Choose from: all, train"),
    ],
)
def test_an_invalid_request_is_explained(result, tmp_path, request_, words):
    save_model(result, tmp_path)
    with pytest.raises(InputError, match=words):
        load_model(tmp_path).blocks(**request_)


@pytest.mark.parametrize("name", ["weights.safetensors", "known.safetensors", "ids.json"])
def test_a_damaged_file_is_named_and_a_folder_is_never_overwritten(result, tmp_path, name):
    save_model(result, tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    with pytest.raises(InputError, match="is damaged"):
        load_model(tmp_path)
    with pytest.raises(InputError, match="never overwritten"):
        save_model(result, tmp_path)


def test_a_later_format_is_refused(result, tmp_path):
    manifest = save_model(result, tmp_path)
    assert (manifest["version"], manifest["test"]) == (2, result.test)
    (tmp_path / "model.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(InputError, match="Upgrade fairneg"):
        load_model(tmp_path)
