"""A card leads with what its model was chosen for, and with any bound that it missed."""

from dataclasses import replace

import numpy as np
import pytest

from fairneg import load_model, save_model, train
from fairneg.serving.saved_model import missed_bound_note
from tests.support.datasets import biased_dataset, with_user_groups

DATA = with_user_groups(biased_dataset())


@pytest.fixture(scope="module")
def result():
    return train(DATA, method="ease", ks=5, rerank=0.3)


def card_of(result, folder, *chosen_by):
    save_model(result, folder, {"sweep": "s", "config": "ease-000", "chosen_by": chosen_by})
    return (folder / "MODEL_CARD.md").read_text()


def tables_in(card):
    blocks = (block.splitlines() for block in card.split("\n\n") if block.startswith("|"))
    return [[line.strip("| ").split(" | ") for line in (b[0], *b[2:])] for b in blocks]


@pytest.mark.parametrize(
    ("objective", "label", "per_group"),
    [
        ("recall_disp", "Recall-Disp", "recall"),
        ("exposure_disp", "Exposure-Disp", "exposure"),
        ("user_gap", "User-Gap", "ndcg"),
        ("intersection_disp", "Intersection-Disp", "cell_recall"),
    ],
)
def test_the_objectives_come_first_with_each_groups_figure(
    result, objective, label, per_group, tmp_path
):
    overall, groups, *_ = tables_in(card_of(result, tmp_path, "f1_at_5", f"{objective}_at_5"))
    assert [row[0] for row in overall[1:3]] == ["F1@5", f"{label}@5"]
    assert overall[2][1].startswith(f"{result.test[f'{objective}_at_5']:.3f} (")
    expected = {
        key.partition("/")[2]: f"{value:.3f}"
        for key, value in result.test.items()
        if key.startswith(f"{per_group}_at_5/")
    }
    assert len(expected) > 1 and {row[0]: row[-1].split()[0] for row in groups[1:]} == expected


def test_a_reranked_models_card_has_the_cost_and_each_groups_share(tmp_path):
    result = train(DATA, method="ease", ks=5, rerank=0, rerank_for="exposure")
    overall, shares, *_, cost = tables_in(card_of(result, tmp_path))
    assert overall[2][0] == "Exposure-Disp@5"
    tested = [DATA.user_ids[user] for user in np.flatnonzero(DATA.test.counts)]
    lists = load_model(tmp_path).recommend(tested, 5, "train")
    weights = 1 / np.log2(lists["rank"] + 1)
    in_first = lists["item"].isin(DATA.item_ids[: DATA.group_starts[1]])
    assert shares[1][1:3] == ["60.0%", f"{weights[in_first].sum() / weights.sum():.1%}"]
    plain = train(DATA, method="ease", ks=5)
    assert cost[1] == ["NDCG@5", *(f"{r.valid['ndcg_at_5']:.3f}" for r in (plain, result))]


def test_a_missed_bound_is_the_first_thing_on_the_card(result, tmp_path):
    assert "misses its bound" not in card_of(result, tmp_path / "met")
    missed = replace(result, reranking=replace(result.reranking, reached=False))
    assert card_of(missed, tmp_path / "missed").splitlines()[2] == (
        "> **Warning: This model misses its bound of 0.3: its recall disparity on validation is "
        f"{result.valid['recall_disp_at_5']:.3f}.**"
    )


def test_a_miss_is_also_told_from_an_old_manifest_and_from_other_seeds(result, tmp_path):
    manifest = save_model(result, tmp_path)
    del manifest["reranking"]["missed_bound"]
    assert missed_bound_note(manifest) is None
    assert "on some seeds" in missed_bound_note(manifest | {"origin": {"missed_bound": True}})
    assert "is 0.400" in missed_bound_note(manifest | {"valid": {"recall_disp_at_5": 0.4}})


def test_the_title_names_a_backbone_of_ones_own(result, tmp_path):
    config = result.config.model_copy(update={"method": "uns", "backbone": "mine:Towers"})
    card = card_of(replace(result, config=config), tmp_path)
    assert card.startswith("# uns with the backbone mine:Towers on ")
