"""Export a sweep's pick on later data."""

import numpy as np
import pandas as pd
import pytest

from fairneg import InputError, load_data, train
from fairneg.data import prepare
from sweeps import export_model, open_sweep
from sweeps.cli.export import _print_summary
from tests.support.sweeps import build_sweep

OPTIONS = {"groups": "a,b", "group_col": "kind", "split_seed": 3}


def rows(file, seed, users):
    rng = np.random.default_rng(seed)
    items = (rng.power(0.6, users * 12) * 60).astype(int)
    table = pd.DataFrame({"user": np.arange(users).repeat(12), "item": items})
    table.assign(kind=np.array(list("abc"))[items // 20]).to_csv(file, index=False)
    return file


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("old")
    prepare(rows(root / "may.csv", 0, 400), root / "data", **OPTIONS)
    spec = {"methods": {"ease": {"l2": [5]}}, "space": {}, "base": {"ks": [5]}}
    return build_sweep(root / "sweep", root / "data", rerank_bounds=[0.1], **spec)


def test_the_pick_is_fitted_afresh_on_data_prepared_as_the_sweeps_were(sweep, tmp_path, capsys):
    june = rows(tmp_path / "june.csv", 1, 500)
    pick = open_sweep(sweep).pick(max_disparity=0.3)
    model = export_model(sweep, tmp_path / "model", max_disparity=0.3, data=june)
    expected = train(load_data(june, **OPTIONS), pick["settings"], seed=model["seed"])
    assert pick["is_reranked"]
    assert model["data"]["fingerprint"] == expected.data.fingerprint
    assert model["test"] == pytest.approx(expected.test)
    assert model["origin"]["matches_sweep"] is None
    before, now = pick["test"]["ndcg_at_5"], expected.test["ndcg_at_5"]
    assert model["origin"]["in_sweep"]["test"]["ndcg_at_5"] == before != now
    _print_summary(model)
    assert f"{before:.4f} to {now:.4f}  ({now / before - 1:+.0%})" in capsys.readouterr().out


def test_other_groups_and_a_limit_that_no_longer_holds_are_named(sweep, tmp_path, caplog):
    june, key = rows(tmp_path / "june.csv", 1, 500), "recall_min_at_5"
    limits = {key: open_sweep(sweep).pick()["valid"][key]}
    options = {"data": june, "prepare": {"groups": "a,b,c"}, "limits": limits}
    export_model(sweep, tmp_path / "model", **options)
    assert "add the groups 'c'" in caplog.text
    assert "was picked for recall_min_at_5 of at least" in caplog.text


def test_data_options_need_new_data(sweep, tmp_path):
    with pytest.raises(InputError, match="no effect without"):
        export_model(sweep, tmp_path / "model", prepare={"min_count": 3})
    assert not (tmp_path / "model").exists()
