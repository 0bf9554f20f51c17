"""A filter applies before the top k, and what it does to the lists is reported."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fairneg import Embeddings, InputError, load_model, save_model
from fairneg.serving import recommender, tensors
from fairneg.serving.item_filter import SlotCounts
from fairneg.serving.recommendations import _shares_in_words
from tests.support.datasets import item_sets
from tests.support.served_models import (
    OwnScorer,
    filtered_afterwards,
    trained,
    with_each_scorer,
)

ITEMS = [f"i{item}" for item in range(60)]
USERS = [f"u{user}" for user in range(12)]
HISTORIES = {"ann": ["i1", "i40"], "bob": ITEMS[5:30], "nobody": []}
SOME_ITEMS = st.lists(st.sampled_from(ITEMS), max_size=40)


def saved(result, folder):
    save_model(result, folder)
    return load_model(folder)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return saved(trained("plain"), tmp_path_factory.mktemp("model"))


@pytest.mark.parametrize(
    "policy", ["plain", pytest.param("parity", marks=pytest.mark.slow), "floors", "intersection"]
)
def test_a_list_is_the_best_of_the_whole_ranking_that_passes(policy, tmp_path):
    rng, result = np.random.default_rng(0), trained(policy)
    assert policy == "plain" or result.reranking.weights.changes_lists
    for kind, each in with_each_scorer(result).items():
        model = saved(each, tmp_path / kind)
        for who in [{"users": USERS}] + [{"history": HISTORIES}] * (kind != "own"):
            rankings = model.recommend(k=60, **who)
            many, few = (list(rng.choice(ITEMS, size, False)) for size in (30, 7))
            for allow, deny in ((many, None), (None, many), (many, few), (few, None)):
                lists = model.recommend(k=6, allow=allow, deny=deny, **who)
                pd.testing.assert_frame_equal(lists, filtered_afterwards(rankings, allow, deny, 6))


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    """Scores with many ties, saved in full and as a table of each user's 12 best."""
    result, rng = trained("plain"), np.random.default_rng(0)
    scores = rng.integers(8, size=(result.data.n_users, 60)).astype(np.float32)
    scorer, folder = Embeddings(torch.tensor(scores), torch.eye(60)), tmp_path_factory.mktemp("t")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensors, "_TABLE_CELLS", 1)
        patch.setattr(tensors, "_MIN_DEPTH", 12)
        table = saved(replace(result, embeddings=OwnScorer(scorer)), folder / "table")
    return scores, saved(replace(result, embeddings=scorer), folder / "full"), table


@settings(max_examples=25)
@given(st.none() | SOME_ITEMS, SOME_ITEMS, st.integers(1, 12), st.sampled_from(["train", "none"]))
def test_ties_break_as_without_a_filter_and_a_table_lists_only_what_is_certain(
    tied, allow, deny, k, exclude
):
    (scores, full, table), data = tied, trained("plain").data
    request = {"users": USERS, "k": k, "exclude": exclude, "allow": allow, "deny": deny}
    if not (left := set(ITEMS if allow is None else allow) - set(deny)):
        with pytest.raises(InputError, match="leaves no item"):
            full.recommend(**request)
        return
    found = [model.recommend(**request) for model in (full, table)]
    train, known = item_sets(data.train), item_sets(data.all_interactions())
    for user, name in enumerate(USERS):
        ranking = sorted(range(60), key=lambda item: -scores[user, item])
        last = ranking.index([item for item in ranking if item not in known[user]][11])
        hidden = train[user] if exclude == "train" else ()
        for lists, reach in zip(found, (ranking, ranking[: last + 1]), strict=True):
            best = [ITEMS[item] for item in reach if ITEMS[item] in left and item not in hidden]
            assert lists["item"][lists["user"] == name].tolist() == best[:k]


def test_short_lists_of_a_table_name_their_cause(tied, caplog):
    tied[2].recommend(USERS, 10, allow=ITEMS[:20])
    assert "12 of 12. The model holds only each user's 12 best scores" in caplog.text


@pytest.mark.parametrize("overlaps", [False, True])
def test_the_shares_are_those_of_the_lists_with_and_without_it(overlaps, tmp_path, monkeypatch):
    monkeypatch.setattr(recommender, "_BLOCK_USERS", 256)
    result = trained("plain", overlaps)
    model, data = saved(result, tmp_path), result.data
    groups = {item: data.membership.groups_of(at) for at, item in enumerate(data.item_ids)}
    lists = model.recommend(k=8, allow=[*ITEMS[::5], "x", "y", "x"], deny=["i0", "z"])
    found = pd.DataFrame(lists.attrs["filter"].pop("shares")).set_index("group")
    for column, rows in (("share", lists), ("unfiltered_share", model.recommend(k=8))):
        slots = Counter(f"g{group}" for item in rows["item"] for group in groups[item])
        expected = {name: slots[name] / len(rows) for name in data.group_names}
        assert found[column].to_dict() == pytest.approx(expected)
    short = data.n_users - (lists["rank"] == 8).sum()
    counts = {"items_left": 11, "unknown_allowed": 2, "unknown_denied": 1, "emptied_groups": 0}
    assert short and lists.attrs == {
        "users": data.n_users,
        "rows": len(lists),
        "short_lists": short,
        "filter": counts | {"groups": data.n_groups},
    }


def test_what_was_found_is_logged(model, caplog):
    with caplog.at_level(logging.INFO):
        model.recommend(USERS, 4, allow=["i0", "i1", "i2", "x"])
    assert "items of `allow` that the model does not know: 1 (such as 'x')" in caplog.text
    assert "lose all their slots to the filter: 1 (such as 'g1')" in caplog.text
    assert "fewer than 4 items left under the filter: 12 of 12." in caplog.text
    before = model.recommend(USERS, 4)["item"].isin(ITEMS[:36]).mean()
    assert ["g0", f"{before:.1%}", "100.0%"] in map(str.split, caplog.text.splitlines())


def test_of_100000_groups_the_20_that_changed_most_are_shown():
    slots = SlotCounts([f"seller {item}" for item in range(100_000)])
    slots.add(np.array([[7, 8], [7, 9]]), np.array([[99_999, 8], [3, 9]]), 2)
    heading, _, first, *others = _shares_in_words(slots.shares(None)).splitlines()
    assert "20 of 100,000 groups" in heading and len(others) == 19 and len(slots.shares()) == 20
    assert first.split() == ["seller", "7", "0.0000%", "50.0000%"]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (b"item\ni3\ni40\ni3\n", {}),
        (b"i3\r\ni40", {}),
        (b'["i3", "i40"]', {}),
        (b'{"item": "i3"}\n{"item": "i40"}\n', {}),
        ("Stock\n\nprice;Product ID\n1,5;i3\n2;i40\n".encode("utf-16"), {}),
        (b"shelf,code\n\xe9,i3\nb,i40\n", {"item_col": "code", "encoding": "latin-1"}),
        (pd.DataFrame({"sku": ["i3", "i40"]}).to_parquet(), {}),
    ],
    ids=["header", "bare", "json", "json lines", "spreadsheet", "options", "parquet"],
)
def test_a_file_is_read_in_any_format(model, content, options, tmp_path):
    (file := tmp_path / "items").write_bytes(content)
    lists = model.recommend("u0", exclude="none", allow=file, **options)
    assert sorted(lists["item"]) == ["i3", "i40"] and not lists.attrs["filter"]["unknown_allowed"]


def test_a_frame_and_a_series_are_read_and_an_empty_list_denies_nothing(model, tmp_path, caplog):
    frame = pd.DataFrame({"item_id": ITEMS[:30]}, index=range(100, 130))
    expected = model.recommend("u0", deny=ITEMS[:30])
    assert all(model.recommend("u0", deny=of).equals(expected) for of in (frame, frame["item_id"]))
    (tmp_path / "none.csv").write_text("item\n")
    assert model.recommend("u0", deny=tmp_path / "none.csv").equals(model.recommend("u0"))
    assert "The table of `deny` has no items" in caplog.text


@pytest.mark.parametrize(
    ("allow", "words"),
    [
        ("", "is empty. It needs a header, such as item"),
        ("item\n", "leaves no item to recommend. Allow more"),
        ("item\n3\n4\n", "such as 'i0', and not only others, such as '3'"),
        ("shelf,code\na,i3\n", "no item column.*`item_col`"),
        ("user,item\nu0,i3\n", "the user column 'user', but `allow` holds for all users"),
        ("item\n1.2E+15\n", "rounded number"),
        ([["i3"]], "`allow`: An id cannot be"),
        (3, "`allow` cannot be 3"),
    ],
)
def test_a_wrong_filter_is_explained_before_any_list(model, allow, words, tmp_path):
    if isinstance(allow, str):
        (tmp_path / "allow.csv").write_text(allow)
        allow = tmp_path / "allow.csv"
    with pytest.raises(InputError, match=words):
        model.blocks(allow=allow)
