"""Another system's lists in a sweep: pinned to their content, kept in its folder, and exported."""

import json
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

import fairneg
from analysis.report.writing import write_report
from fairneg import InputError
from fairneg.data.lists import references
from search_spaces import load_spec
from sweeps import export_model, open_sweep, plan_sweep
from sweeps.cli import app
from tests.support import sweeps
from tests.support.sweeps import build_sweep, tiny_data, write_spec

TODAY = {"method": "external", "scores": "today.csv"}
SPEC = {"data": "data", "trials": 1, "seeds": 1, "confirm_seeds": 1, "rerank_bounds": [0, 0.2]}
SPEC |= {"methods": {"today": TODAY, "uns": {}}}


@pytest.fixture(autouse=True)
def held(monkeypatch):
    """The lists in this process's memory. Clear them to stand in for a new process."""
    monkeypatch.setattr(references, "_held", lists := {})
    return lists


@pytest.fixture
def project(tmp_path):
    """A folder with data, the 20 best unseen items of EASE for each user, and a spec."""
    (folder := tmp_path / "project").mkdir()
    result = fairneg.train(tiny_data(folder / "data"), method="ease", ks=5)
    fairneg.save_model(result, tmp_path / "ease")
    lists = fairneg.load_model(tmp_path / "ease").recommend(k=20, exclude="train")
    lists.to_csv(folder / "today.csv", index=False)
    write_spec(folder / "spec.yaml", **SPEC)
    return folder


def arguments(project):
    """Return the arguments for a sweep of the project without Ray."""
    changes = SPEC | {"methods": load_spec(project / "spec.yaml").methods}
    return changes | {"out": project / "sweep", "data": project / "data"}


def test_the_command_gives_a_models_lists_the_json_of_its_training(project):
    flags = "--data", str(project / "data"), "--set", "ks=5", "--json"
    commands = ["evaluate", str(project / "today.csv")], ["train", "--set", "method=ease"]
    ours, trained = (json.loads(CliRunner().invoke(app, [*c, *flags]).stdout) for c in commands)
    assert ours.keys() == {*trained, "found"}
    for key in ("valid", "test"):
        assert ours[key] == pytest.approx(trained[key])
    assert ours["test_interval"].keys() == ours["test"].keys()
    text = CliRunner().invoke(app, [*commands[0], *flags[:-1]]).stdout
    assert "1,600 rows, ordered by rank" in text
    assert f"{trained['test']['ndcg_at_5']:.4f}" in text


@pytest.mark.slow
def test_a_moved_sweep_reports_resumes_and_exports_without_the_file(project, tmp_path, held):
    lists = pd.read_csv(project / "today.csv", dtype={"user": str, "item": str})
    expected = fairneg.evaluate(lists, project / "data", ks=5, rerank=0)
    moved = shutil.move(build_sweep(**arguments(project)), tmp_path / "moved")
    shutil.rmtree(project)
    held.clear()
    assert plan_sweep(moved / "spec.yaml").manifest is not None
    held.clear()
    for more in ({"refit": True}, {"data": tiny_data(tmp_path / "new", other_test=True)}):
        with pytest.raises(InputError, match="learns nothing"):
            export_model(moved, tmp_path / "model", "today-000@0", **more)
    model = export_model(moved, tmp_path / "model", "today-000@0")
    assert model["origin"]["matches_sweep"]
    assert model["test"] == expected.test
    served = fairneg.load_model(tmp_path / "model").recommend(k=48, exclude="train")
    assert len(served) == len(lists) == len(served.merge(lists, on=["user", "item"]))
    assert {"today-000", "today-000@0", "today-000@0.2"} < set(open_sweep(moved).configs.index)
    write_report(moved)
    assert "today + rerank" in (moved / "report.html").read_text()


def test_only_the_same_lists_resume(project, tmp_path, held):
    with sweeps.open_sweep(**arguments(project)) as (plan, _, _):
        pinned = plan.arms[0].fixed["scores"]
    lists = pd.read_csv(project / "today.csv", dtype=str)
    lists[::-1].to_parquet(project / "same.parquet")
    lists[1:].to_csv(project / "today.csv", index=False)

    def resume(file, out=project / "sweep"):
        held.clear()
        methods = SPEC["methods"] | {"today": TODAY | {"scores": file}}
        return plan_sweep(write_spec(project / "spec.yaml", **SPEC | {"methods": methods}), out=out)

    assert resume("same.parquet").manifest is not None
    with pytest.raises(InputError, match=r"different sweep:\n  methods.today.scores: was .*csv#"):
        resume("today.csv")
    with pytest.raises(InputError, match="today.csv has changed since it was pinned"):
        resume(pinned, tmp_path / "other")
    held.clear()
    next((project / "sweep" / "lists").iterdir()).write_bytes(b"cut")
    with pytest.raises(InputError, match="safetensors is damaged"):
        plan_sweep(project / "sweep" / "spec.yaml")


def test_a_path_starts_at_the_spec_or_for_a_flag_at_the_working_folder(project, monkeypatch):
    monkeypatch.chdir(project.parent)
    (project.parent / "today.csv").write_text("user,item\n00,01\n")
    spec = project / "spec.yaml"
    own = load_spec(spec).methods["today"]["scores"]
    assert own.startswith(f"{project / 'today.csv'}#")
    flag = "methods.today.scores=[today.csv, project/today.csv]"
    here, there = load_spec(spec, [flag]).methods["today"]["scores"]
    assert here.startswith(f"{project.parent / 'today.csv'}#")
    assert there == own
    write_spec(spec, methods=["external"], base={"scores": "today.csv"}, space={})
    assert load_spec(spec).base["scores"] == own


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (None, [], r"s.yaml, line 1: methods.today.scores: Cannot read .*today.csv"),
        ("user,item,score\n00,01,x\n", [], "today.csv, line 2: the score 'x' is not a number"),
        ("user,item\nann,01\n", [], "methods.today.scores: No user of"),
        ("user,item\n00,01\n", ["confirm_splits=2"], "were made from one training split"),
        ("", ["methods.today={method: external}"], "methods.today.scores: this key is required"),
    ],
)
def test_bad_lists_are_refused_by_the_plan(text, overrides, message, tmp_path):
    tiny_data(tmp_path / "data")
    if text is not None:
        (tmp_path / "today.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        plan_sweep(write_spec(tmp_path / "s.yaml", **SPEC), out=tmp_path / "o", overrides=overrides)


@pytest.mark.ray
@pytest.mark.slow
def test_workers_get_the_lists_without_the_file(project):
    with sweeps.open_sweep(**arguments(project)) as (plan, _, _):
        expected = fairneg.evaluate(project / "today.csv", project / "data", ks=5)
    (project / "today.csv").unlink()
    process = sweeps.fairneg("sweep", plan.out / "spec.yaml", "--json")
    assert process.returncode == 0, process.stderr
    front = json.loads(sweeps.fairneg("front", plan.out, "--json").stdout)["configs"]
    (today,) = (each for each in front if each["id"] == "today-000")
    assert today["test"]["ndcg_at_5"] == pytest.approx(expected.test["ndcg_at_5"])
