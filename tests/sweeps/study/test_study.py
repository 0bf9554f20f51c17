"""A study through the real driver and the commands, with its runs trained in this process."""

import html
import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sweeps
from analysis import load_runs, read_front, write_report
from analysis.tracking.client import all_runs, connect
from analysis.tracking.records import RecordStore
from analysis.tracking.uris import local_uri
from fairneg import InputError, load_data, load_model
from fairneg.data import generate
from fairneg.metrics.sampling_error import SamplingError
from sweeps.cli import main
from tests.support.studies import SIZES, study_spec
from tests.support.sweeps import TINY_SPEC, without_ray

KEYS = NDCG, DISP = TINY_SPEC["objectives"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    spec = study_spec(folder, trials=2, seeds=1, confirm_seeds=3, rerank_bounds=[0.1])
    with without_ray():
        assert sweeps.run_sweep(spec, out=folder / "out")["state"] == "finished"
    return folder / "out"


@pytest.fixture
def cli(monkeypatch, capsys):
    monkeypatch.setattr("sweeps.cli._log_to_stderr", lambda: None)

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["fairneg", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        output = capsys.readouterr()
        assert ended.value.code == code, output.err
        return output

    return call


def table_of(folder):
    return pd.read_csv(folder / "report" / "data_sets.csv", encoding="utf-8-sig")


def confirm_runs(folder, config):
    model, _, bound = config.partition("@")
    runs = sorted(RecordStore(folder).runs_of(model), key=lambda run: run.seed)
    runs = [run for run in runs if run.stage == "confirm"]
    return [run.at_bound(float(bound)) for run in runs] if bound else runs


def deviations(runs, key):
    return np.mean([SamplingError.from_text(r.sampling_error).deviations[key] for r in runs], 0)


def half_width(values, by_users, alpha=0.05):
    seeds = len(values)
    by_seeds = stats.t.isf(alpha / 2, seeds - 1) * stats.sem(values) if seeds > 1 else 0
    return np.hypot(by_seeds, stats.norm.isf(alpha / 2) * by_users.std(ddof=1))


def test_the_table_equals_a_recomputation_from_the_records(study):
    table = table_of(study)
    assert len(table) == len(SIZES) * 6 * len(KEYS)
    for row in table.itertuples():
        runs = confirm_runs(study / row.data_set, row.config)
        values, ours = np.array([r.test[row.metric] for r in runs]), deviations(runs, row.metric)
        assert row.mean == pytest.approx(values.mean())
        half = half_width(values, ours)
        assert max(row.high - row.mean, row.mean - row.low) == pytest.approx(half, rel=1e-4)
        models = (c for c in read_front(study / row.data_set)["configs"] if c["variant"] == "uns")
        rival = confirm_runs(
            study / row.data_set, max(models, key=lambda c: c["valid"][NDCG])["id"]
        )
        differences = values - [run.test[row.metric] for run in rival]
        if row.method == "uns":
            assert np.isnan(row.p) and not differences.any()
        elif 1e-25 < row.p < 0.999:  # At the level p, the interval just reaches 0.
            half = half_width(differences, ours - deviations(rival, row.metric), row.p)
            assert abs(differences.mean()) == pytest.approx(half, rel=1e-4)
    tests = table.dropna(subset="p").sort_values("p")
    holm = np.maximum.accumulate(tests["p"] * np.arange(len(tests), 0, -1)).clip(upper=1)
    assert len(tests) == 30 and tests["p_holm"].tolist() == pytest.approx(holm.tolist())
    assert (tests["verdict"].isin(["better", "worse"]) == (holm < 0.05)).all()
    for key, sign in ((NDCG, -1), (DISP, 1)):
        rows = table[table["metric"] == key]
        means = rows.pivot(index="method", columns="data_set", values="mean")
        ranks = dict(zip(means.index, stats.rankdata(sign * means, axis=0).mean(1), strict=True))
        assert rows["mean_rank"].tolist() == pytest.approx(rows["method"].map(ranks).tolist())


@pytest.mark.slow
def test_its_sweeps_named_one_by_one_give_the_same_table(study, tmp_path):
    write_report([study / name for name in SIZES], tmp_path / "a", figures=False, brief=True)
    assert table_of(tmp_path / "a").equals(table_of(study))
    write_report(study, tmp_path / "b", against="pop + rerank", figures=False, brief=True)
    table = table_of(tmp_path / "b")
    assert (table["p"].isna() == (table["method"] == "pop + rerank")).all()
    with pytest.raises(InputError, match="cannot be 'unz'. Did you mean 'uns'"):
        write_report(study, tmp_path / "c", against="unz")
    assert not (tmp_path / "c").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_the_table_and_the_methods(study, tmp_path):
    folder = shutil.copytree(study / "report", tmp_path / "report")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=folder, text=True)
    text, page = " ".join(text.split()), (study / "report.html").read_text()
    for words in (
        *(f"{name} (synthetic) has {users} users" for name, users in SIZES.items()),
        "correction for 30 tests",
        "Each method had 2 trials (but pop 1)",
        "beta from 0.1 to 0.9",
        "tested on 3 fresh seeds",
        "protocol is train only",
        f"numpy {np.__version__}",
        *(f"{mean:.4f}" for mean in table_of(study)["mean"]),
    ):
        assert words in text and words in page


def test_one_experiment_holds_every_data_set_and_filters_by_it(study):
    client, name = connect(local_uri(study)), sweeps.read_status(study)["name"]
    (experiment,) = (each for each in client.search_experiments() if each.name != "Default")
    assert experiment.name == name and not list(study.glob("*/*.db"))
    for data_set in SIZES:
        runs = all_runs(client, experiment.experiment_id, f"tags.data_set = '{data_set}'")
        front = read_front(study, data_set=data_set)
        own = {run.data.tags["config"] for run in runs if run.data.tags["level"] == "config"}
        assert own == {each["id"] for each in front["configs"]}
        assert sum("picked" in run.data.tags for run in runs) == 1
        assert read_front(name, local_uri(study), data_set=data_set) == front
    assert experiment.tags["mlflow.note.content"].count("[pick]") == 3
    assert load_runs(study)["run_id"].nunique() == len(load_runs(study))


def test_a_moved_study_resumes_grows_and_exports(study, tmp_path):
    moved, before = shutil.copytree(study, tmp_path / "moved"), sweeps.read_status(study)
    with without_ray():
        status = sweeps.run_sweep(moved / "spec.yaml", overrides=["data.small.confirm_seeds=4"])
    grew = [status["data_sets"][n]["runs"] > before["data_sets"][n]["runs"] for n in SIZES]
    assert grew == [True, False, False]
    assert status["runs"] == sum(each["runs"] for each in status["data_sets"].values())
    model = sweeps.export_model(moved, tmp_path / "model", data_set="the medium")
    assert model["origin"]["matches_sweep"] and model["log_command"] is None
    assert model["origin"]["config"] == sweeps.open_sweep(moved, "the medium").pick()["id"]
    assert load_model(tmp_path / "model").recommend()["user"].nunique() == SIZES["the medium"]
    assert sweeps.log_model(tmp_path / "model", sweep=moved)["model_uri"] == model["model_uri"]
    assert list((moved / "artifacts").rglob("MLmodel"))


def test_the_reports_commands_work_from_the_folder_that_it_names(study, cli, tmp_path, monkeypatch):
    moved = shutil.copytree(study, tmp_path / "runs" / "moved")
    write_report(moved / "small", figures=False, brief=True)
    page = html.unescape((moved / "small" / "report.html").read_text())
    assert "Run commands in the folder that holds “runs”" in page
    commands = [shlex.split(each)[1:] for each in re.findall("fairneg sweep [^<]*", page)]
    assert any("--start-from" in each for each in commands)
    monkeypatch.chdir(tmp_path)
    for each in commands:
        cli(*each, "--dry-run")


def test_a_copy_logs_its_report_to_its_own_artifacts(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    for page in copy.glob("artifacts/**/report.html"):
        page.unlink()
    write_report(copy / "small", figures=False, brief=True)
    assert len(list(copy.glob("artifacts/**/report.html"))) == 1


def test_the_commands_take_a_data_set(study, cli):
    assert all(name in cli("status", study).out for name in SIZES)
    for command in ("front", "pick"):
        ours = cli(command, study, "--data-set", "small", "--json").out
        assert json.loads(ours) == json.loads(cli(command, study / "small", "--json").out)
        assert "Choose one, as in --data-set small" in cli(command, study, code=2).err
        assert "Did you mean 'small'" in cli(command, study, "--data-set=smal", code=2).err
    with without_ray():
        lines = cli("sweep", study / "spec.yaml").out.splitlines()
    assert len(lines) < 24 and sum(line.startswith(tuple(SIZES)) for line in lines) == 3


def test_one_bad_data_set_is_refused_before_anything_starts(tiny, tmp_path):
    data = {"good": load_data(tiny), "bad": {"data": "demo", "prepare": {"groups": "x,y"}}}
    with pytest.raises(InputError, match=r"^Data set bad: "):
        sweeps.run_sweep(TINY_SPEC, data=data, out=tmp_path / "out")
    data["bad"] = {"data": "demo", "resources": {"cpus": 2}}
    with pytest.raises(InputError, match="differ in `resources`"):
        sweeps.run_sweep(TINY_SPEC, data=data, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_default_preset_fits_each_data_set(tmp_path):
    data = {"dense": "demo", "sparse": generate(users=1000, items=1000, interactions=8000)}
    plans = sweeps.plan_study(data=data, out=tmp_path).plans
    alone = [sweeps.plan_sweep(data=each, out=tmp_path).spaces for each in data.values()]
    assert [plan.spaces for plan in plans.values()] == alone and alone[0] != alone[1]
