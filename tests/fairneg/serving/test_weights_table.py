"""The card's formula, in plain NumPy and pandas, turns `reranking.csv` into the model's lists."""

import json
import re
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fairneg import load_model, refit, save_model, train
from tests.support.datasets import dense, overlapping_dataset
from tests.support.own_methods import LOGITS
from tests.support.served_models import POLICIES, K, trained


def read_table(folder):
    names = ["user_group", "attribute", "group"]
    table = pd.read_csv(folder / "reranking.csv", dtype=dict.fromkeys(names, str), na_filter=False)
    table[names] = table[names].map(lambda name: name.removeprefix("'"))
    return table


def item_weights(rows, groups):
    """Return each item's multiplier and offset."""
    pairs = pd.DataFrame({"group": groups}).explode("group").reset_index(names="item")
    pairs = pairs.merge(rows.assign(log=np.log(rows["multiplier"])), on="group")
    sums = pairs.groupby("item")[["log", "offset"]].sum()
    return np.exp(sums["log"].to_numpy()), sums["offset"].to_numpy()


def floor_units(card, scores, seen, u):
    noise, k = re.search(r"\(1 \+ ([\d.]+) \* tie.*at rank (\d+)", card, re.S).groups()
    first, second, third, fourth = (int(word, 16) for word in re.findall(r"0x\w+", card))
    others, mean = np.sort(scores[~seen])[::-1], scores.mean()
    scale = max(others[int(k) - 1] - mean, 0.05 * abs(others[0] - mean)) or 1
    a = (u * first + np.arange(len(scores), dtype=object) * second) % 2**32
    b = (a ^ (a >> 15)) * third % 2**32
    tie = ((b ^ (b >> 13)) * fourth % 2**32 / 2**32).astype(float) ** 4
    scale /= (1 + seen.sum() / 20) ** 0.15
    return scale * (1 - np.exp(-seen.sum() - 0.1)) * (1 + float(noise) * tie)


def assert_formula_gives_the_lists(result, folder):
    """Compare the lists of 100 users, and of new users with the same histories."""
    data = result.data
    save_model(result, folder / "weighted")
    save_model(replace(result, reranking=None), folder / "plain")
    assert not (folder / "plain" / "reranking.csv").exists()
    model, plain, folder = (
        *map(load_model, (folder / "weighted", folder / "plain")),
        folder / "weighted",
    )
    ids, card = (
        json.loads((folder / "ids.json").read_text()),
        (folder / "MODEL_CARD.md").read_text(),
    )
    is_floor, items = "* tie)" in card, np.array(ids["items"])
    weights = {
        name: item_weights(rows, ids["groups"])
        for name, rows in read_table(folder).groupby("user_group")
    }
    seen = dense(data, result.fitted_splits["train"]) > 0
    known = {ids["users"][u]: (u, seen[u]) for u in range(100) if seen[u].any()}
    new = {
        f"new {user}": (zlib.crc32(np.flatnonzero(own).astype("<i8").tobytes()), own)
        for user, (_, own) in known.items()
    }
    groups = (
        {ids["users"][u]: "AB"[g] for u, g in enumerate(data.user_groups) if g >= 0}
        if len(weights) > 1
        else {}
    )
    histories = {user: items[own] for user, (_, own) in new.items()}
    for users, who in ((known, {"users": list(known)}), (new, {"history": histories})):
        raw = plain.recommend(k=len(items), exclude="none", **who)
        raw, expected = raw.pivot(index="user", columns="item", values="score")[items], []
        for user, (u, own) in users.items():
            scores = raw.loc[user].to_numpy(float)
            multipliers, offsets = weights[groups.get(user, "")]
            final = np.where(scores > 0, scores * multipliers, scores)
            final += offsets * (floor_units(card, scores, own, u) if is_floor else 1)
            best = [at for at in np.argsort(-final, kind="stable") if not own[at]][:K]
            expected += [(user, items[at], final[at]) for at in best]
        lists, before = (each.recommend(k=K, exclude="train", **who) for each in (model, plain))
        assert list(lists["item"]) == [item for _, item, _ in expected] != list(before["item"])
        assert list(lists["score"]) == pytest.approx([score for *_, score in expected], abs=1e-5)


@pytest.mark.parametrize(
    ("policy", "overlaps"),
    [
        ("parity", False),
        ("parity", True),
        ("floors", False),
        ("floors", True),
        ("intersection", False),
    ],
)
def test_the_table_gives_the_models_lists(policy, overlaps, tmp_path):
    assert_formula_gives_the_lists(trained(policy, overlaps), tmp_path)


@pytest.mark.slow
def test_it_does_for_offsets_and_for_a_refits_own_floors(tmp_path):
    offsets = train(overlapping_dataset(with_city=True)[0], POLICIES["parity"], method=LOGITS, ks=K)
    assert_formula_gives_the_lists(offsets, tmp_path / "offsets")
    assert_formula_gives_the_lists(refit(trained("floors")), tmp_path / "refit")


def test_a_name_is_no_formula_and_is_read_back(tmp_path):
    result, names = trained("parity"), ("=SUM(A1)", '\'80s, "new"\rwave')
    save_model(replace(result, data=replace(result.data, group_names=names)), tmp_path)
    assert tuple(read_table(tmp_path)["group"]) == names
    assert ",'=SUM(A1)," in (tmp_path / "reranking.csv").read_text()
