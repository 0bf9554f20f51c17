"""A sweep as an object, on the stored sweeps of both releases."""

import json
import shutil
import subprocess
import sys

import pytest

import analysis
import sweeps
from fairneg import load_model
from fairneg.errors import FairNegError, InputError
from tests.release.stored import V1, read_json, records, unpack

V2 = V1.with_name("v2")
HOSTILE = "<img src=x>&"


@pytest.fixture(params=[V1, V2], ids=["v1", "v2"])
def folder(request, tmp_path):
    return unpack("finished", tmp_path, request.param)


def test_the_front_is_the_configs_that_no_other_dominates(folder):
    sweep = sweeps.open_sweep(folder)
    utility, disparity = (f"valid_{key}" for key in sweep.objectives)
    points = set(zip(sweep.configs[utility], -sweep.configs[disparity], strict=True))
    best = {p for p in points if not any(q != p and q[0] >= p[0] and q[1] >= p[1] for q in points)}
    front = list(zip(sweep.front[utility], -sweep.front[disparity], strict=True))
    assert front == sorted(best, reverse=True)
    config = sweep.front.index[0].partition("@")[0]
    runs = [r for r in records(folder, "runs").values() if r["config"] == config]
    values = [r["valid"][sweep.objectives[0]] for r in runs if r["stage"] == "search"]
    assert sweep.configs.loc[config, utility] == pytest.approx(sum(values) / len(values))
    assert sweep.status["state"] == "finished" and f"{len(front)} on the front>" in repr(sweep)


def test_the_pick_and_the_tests_are_those_of_analysis(folder):
    sweep, runs = sweeps.open_sweep(folder), analysis.load_runs(folder)
    for options in ({}, {"max_utility_loss": 0.1, "reference": "best"}, {"max_disparity": 0.2}):
        assert sweep.pick(**options) == analysis.pick_config(runs, **options)
    assert analysis.paired_tests(sweep.runs).equals(analysis.paired_tests(runs))


@pytest.mark.parametrize("split", ["valid", "test"])
def test_the_plot_rings_the_pick_and_names_each_style_once(folder, split):
    sweep = sweeps.open_sweep(folder)
    traces = sweep.plot(split).data
    (ring,) = (trace for trace in traces if trace.meta == "ring")
    expected = [sweep.pick()[split][key] for key in sweep.objectives]
    assert [*ring.y, *ring.x] == pytest.approx(expected, rel=1e-5)
    legend = [trace.name for trace in traces if trace.showlegend]
    assert sorted(legend) == sorted({trace.name for trace in traces} - {""})


def test_a_pick_is_exported_after_a_change_of_folder(tmp_path, monkeypatch):
    unpack("finished", tmp_path, V2)
    monkeypatch.chdir(tmp_path)
    sweep = sweeps.open_sweep("finished")
    monkeypatch.chdir(tmp_path.parent)
    pick = sweep.pick(max_utility_loss=0, reference="best")
    sweep.export(tmp_path / "model", pick, seed=pick["seeds"][0])
    manifest = load_model(tmp_path / "model").manifest
    assert (manifest["origin"]["config"], manifest["seed"]) == (pick["id"], pick["seeds"][0])


def test_users_text_stays_text_in_a_notebook(folder):
    for file in folder.glob("configs/*.json"):
        file.write_text(json.dumps(read_json(file) | {"label": HOSTILE}))
    page = sweeps.open_sweep(folder.rename(folder.with_name(HOSTILE)))._repr_html_()
    assert "<img" not in page and "<td>&lt;img src=x&gt;&amp;</td>" in page


def test_a_sweep_without_results_opens_and_bad_input_is_named(folder):
    shutil.rmtree(folder / "runs")
    sweep = sweeps.open_sweep(folder)
    assert sweep.front.empty and "No config has finished" in sweep._repr_html_()
    with pytest.raises(FairNegError, match="No config has validation results"):
        sweep.plot()
    with pytest.raises(InputError, match=r"`split` cannot be 'tset'. Did you mean 'test'"):
        sweep.plot("tset")
    with pytest.raises(InputError, match="missing"):
        sweeps.open_sweep(folder / "missing")


def test_results_are_read_without_ray_or_mlflow(tmp_path):
    script = (
        "import sys, analysis, sweeps; s = sweeps.open_sweep(f := sys.argv[1]); s.pick(); s.plot();"
        "s._repr_html_(); analysis.read_front(f); analysis.read_warnings(f);"
        "assert not {'ray', 'mlflow'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", script, unpack("finished", tmp_path, V2)], check=True)
