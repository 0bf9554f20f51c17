"""Sweeps over overlapping groups and floors, as the report and MLflow show them."""

import pandas as pd
import pytest

import analysis
import sweeps
from fairneg import InputError, load_model
from fairneg.data import generate, prepare
from sweeps.plan import plan_sweep
from tests.fairneg.data.test_membership import BOTH, PAIRS
from tests.support.sweeps import build_sweep

EASE = {"trials": 1, "base": {"ks": [5]}, "space": {}, "methods": {"ease": {"l2": 5}}}


@pytest.fixture(scope="module")
def sellers():
    return generate(users=600, items=400, interactions=9000, groups=150)


def shares_in(folder):
    analysis.write_report(folder)
    return pd.read_csv(folder / "report" / "shares.csv"), (folder / "report.html").read_text()


def test_the_default_sweep_has_floors_where_groups_are_too_small(sellers, tmp_path, caplog):
    plan = plan_sweep(data=sellers, out=tmp_path)
    assert "groups are too small for recall parity, so this sweep gives each a floor" in caplog.text
    assert plan.spec.objectives == ("ndcg_at_20", "exposure_min_at_20")
    assert {arm.fixed["rerank_for"] for arm in plan.arms} == {"exposure_floor"}
    assert 0.5 in plan.spec.rerank_bounds
    with pytest.raises(InputError, match="rerank_bounds.* cannot all be met"):
        plan_sweep(data=sellers, out=tmp_path, overrides=["rerank_bounds=[1.5]"])


def test_a_sweep_draws_the_price_of_each_floor(sellers, tmp_path):
    objectives = ["ndcg_at_5", "exposure_min_at_5"]
    spec = EASE | {"objectives": objectives, "rerank_bounds": [0.3, 0.8]}
    folder = build_sweep(tmp_path / "sweep", sellers, constraints={objectives[1]: 0.3}, **spec)
    own, low, high = (each["test"] for each in analysis.read_front(folder)["configs"])
    assert own[objectives[1]] < 0.1 < low[objectives[1]] < high[objectives[1]]
    assert own[objectives[0]] > high[objectives[0]]
    table, page = shares_in(folder)
    assert len(table) == 150 and table["after / target"].is_monotonic_increasing
    assert table[
        ["catalogue", "demand", "exposure before", "exposure after"]
    ].sum().tolist() == pytest.approx([1] * 4)
    pick = analysis.pick_config(analysis.load_runs(folder))
    assert table["after / target"][0] == pytest.approx(pick["test"][objectives[1]])
    assert f"The floor binds for {table['binds'].sum()} of 150 groups" in page
    assert "of its target share of exposure" in page and "exposure_distribution" in page
    name = next(iter(analysis.load_runs(folder).attrs["sweeps"]))
    logged = analysis.load_runs(name, f"sqlite:///{folder}/mlflow.db")
    assert "test_exposure_min_at_5" in logged and not any("/" in key for key in logged)


def test_a_sweep_shows_each_attribute_and_exports(tmp_path):
    data = prepare(PAIRS, tmp_path / "data", **BOTH)
    folder = build_sweep(tmp_path / "sweep", data, rerank_bounds=[0.05], **EASE)
    table, page = shares_in(folder)
    assert table.groupby("attribute")["exposure after"].sum().tolist() == pytest.approx([1, 1])
    assert "Recall-Disp@5, city" in page and "Recall-Disp@5, genre" in page
    saved = sweeps.export_model(folder, tmp_path / "model", "ease-000@0.05")
    assert saved["origin"]["matches_sweep"] and len(load_model(tmp_path / "model").recommend("1"))
    assert "Recall-Disp@5, city" in (tmp_path / "model" / "MODEL_CARD.md").read_text()
