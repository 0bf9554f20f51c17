"""A sweep on data that is split by date: its pick ignores the future, and it tests the past."""

import json
import shlex

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from analysis import load_runs, read_front, write_report
from analysis.pick import choose
from analysis.report.advice.remedies import Remedies
from analysis.report.findings import Findings
from analysis.runs import read_runs
from analysis.summaries import summarise_configs
from analysis.tracking.locate import find_sweeps
from fairneg import load_data, train
from fairneg.errors import InputError
from sweeps.plan import plan_sweep
from tests.support.dated import dated_rows
from tests.support.sweeps import TINY_SPEC, build_sweep, fairneg

ROWS = dated_rows()
DATES = {"split": "date", "valid_from": 65, "test_from": 80}
SPEC = {"space": {}, "seeds": 1, "confirm_seeds": 1, "trials": 2, "rerank_bounds": [0.1]}


def test_the_report_says_in_which_periods_the_bound_held(tmp_path):
    spec = SPEC | {"methods": {"ease": {"l2": 3}}, "confirm_splits": 2}
    out = build_sweep(tmp_path / "s", load_data(ROWS, **DATES), **spec)
    write_report(out, figures=False)
    table = pd.read_csv(out / "report" / "backtest.csv").dropna(subset="bound")
    (point,) = (each for each in read_front(out)["configs"] if each["id"] == "ease-000@0.1")
    expected = []
    for start in (50, 65, 80):
        rows = ROWS if start == 80 else ROWS[ROWS["time"] < start + 15]
        then = load_data(rows, split="date", valid_from=start - 15, test_from=start)
        expected.append(train(then, point["settings"], seed=point["confirm_seeds"][0]).test)
    values = [each["recall_disp_at_5"] for each in expected]
    assert list(table["period"]) == ["2 earlier, from 50", "1 earlier, from 65", "test, from 80"]
    assert list(table["value"]) == pytest.approx(values, abs=1e-4)
    assert list(table["held"]) == [value <= 0.1 for value in values]
    page = (out / "report.html").read_text()
    assert f"{sum(value <= 0.1 for value in values)} of 3" in page
    assert "Test from 80: " in page and "fresh random splits" not in page


def test_what_the_data_cannot_give_is_refused_before_the_sweep(tmp_path):
    with pytest.raises(InputError, match="confirm_splits.*earlier period 5.*at most 4"):
        plan_sweep(TINY_SPEC | {"confirm_splits": 9}, data=load_data(ROWS, **DATES), out=tmp_path)
    searched = {"methods": {"ease": {"recency": [0, 4]}}, "space": {}}
    with pytest.raises(InputError, match="recency.*keeps no times"):
        plan_sweep(TINY_SPEC | searched, data=load_data(ROWS), out=tmp_path)


def test_the_default_sweep_searches_recency_only_on_dates(tmp_path):
    for options in (DATES, {}):
        arms = plan_sweep(data=load_data(ROWS, **options), out=tmp_path).arms
        searching = [arm.label for arm in arms if "recency" in arm.space]
        assert searching == (["ease", "ials"] if options else [])


@pytest.mark.slow
def test_the_command_that_merges_groups_keeps_the_weights_and_drops_recency(tmp_path):
    data = load_data(ROWS, **DATES, weight_col="stars")
    spec = SPEC | {"methods": {"ease": {"recency": [0, 4]}}, "confirm_splits": 1}
    (source,) = find_sweeps(build_sweep(tmp_path / "s", data, **spec))
    command = Remedies(Findings([source], read_runs(source)), False).with_merged_groups(["A"])
    done = fairneg(*shlex.split(command)[1:], "--dry-run", "--json")
    assert "weight from 'weight'" in done.stderr
    assert json.loads(done.stdout)["methods"]["ease"]["fixed"]["recency"] == 0


def searched_and_picked(folder, rows):
    data = load_data(rows, **DATES, min_count=8, weight_col="stars")
    methods = {"uns": {}, "ease": {"recency": {"low": 0, "high": 8}}}
    summaries = summarise_configs(load_runs(build_sweep(folder, data, **SPEC, methods=methods)))
    pick = choose(summaries, TINY_SPEC["objectives"])
    return [(each["id"], each["settings"], each["valid"]) for each in summaries], pick["id"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return searched_and_picked(tmp_path_factory.mktemp("original") / "s", ROWS)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(1, 1000), size=st.integers(300, 3000))
def test_no_row_from_the_test_date_on_changes_the_pick(original, tmp_path_factory, seed, size):
    future = dated_rows(size, seed)
    future = future.assign(time=future["time"] + 80, group=future["group"].to_numpy()[::-1])
    rows = pd.concat([future, ROWS[ROWS["time"] < 80]])
    assert searched_and_picked(tmp_path_factory.mktemp("other") / "s", rows) == original
