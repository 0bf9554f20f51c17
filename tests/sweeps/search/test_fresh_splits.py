"""`confirm_splits` gives what training on other split seeds gives, and changes nothing else."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from analysis import load_runs, read_front, write_report
from fairneg import load_data, train
from fairneg.errors import InputError
from sweeps.plan import plan_sweep
from tests.support.sweeps import TINY_SPEC, build_sweep

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"user": RNG.integers(0, 60, 1500), "item": RNG.integers(0, 40, 1500)})
ROWS = ROWS.assign(group=ROWS["item"] % 2, time=np.arange(1500))
SPEC = {"space": {}, "methods": {"uns": {}, "ease": {"l2": 3}}, "seeds": 1, "rerank_bounds": [0]}


def test_each_fresh_split_is_that_of_the_next_split_seed(tmp_path):
    data = load_data(ROWS, split_seed=4)
    before = read_front(build_sweep(tmp_path / "s", data, **SPEC))["configs"]
    after = read_front(build_sweep(tmp_path / "s", data, confirm_splits=3, **SPEC))["configs"]
    assert [each | {"fresh_splits": None} for each in after] == before
    runs = load_runs(tmp_path / "s")
    for summary in (each for each in after if each["id"] in ("uns-000", "ease-000@0")):
        own = runs[(runs["config"] == summary["id"]) & (runs["stage"] == "resplit")]
        assert len(own) == (3 if summary["is_deterministic"] else 6)
        expected = [
            train(load_data(ROWS, split_seed=4 + run.split), run.settings, seed=run.seed).test
            for run in own.itertuples()
        ]
        fresh = summary["fresh_splits"]
        assert fresh["splits"] == 3 and fresh["test"] == pytest.approx(
            pd.DataFrame(expected).mean().to_dict()
        )
        low, high = fresh["test_interval"]["ndcg_at_5"]
        assert low < fresh["test"]["ndcg_at_5"] < high
    write_report(tmp_path / "s", figures=False)
    assert " of 3" in (tmp_path / "s" / "report" / "fresh_splits.md").read_text()


def test_only_our_own_random_split_can_be_repeated(tmp_path):
    def plan(data, **changes):
        return plan_sweep(
            TINY_SPEC | {"confirm_splits": 2} | changes, data=data, out=tmp_path / "s"
        )

    data = load_data(ROWS)
    assert plan(load_data(ROWS[["user", "item"]], head_share=0.3)).spec.confirm_splits == 2
    for other in (load_data(ROWS, split="time"), replace(data, valid=data.test, test=data.valid)):
        with pytest.raises(InputError, match="confirm_splits.*not at random"):
            plan(other)
    with pytest.raises(InputError, match="confirm_seeds"):
        plan(data, confirm_seeds=0)
