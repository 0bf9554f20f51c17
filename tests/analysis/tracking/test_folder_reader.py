"""A sweep's results come from its folder, whatever has happened to MLflow."""

import json
import shlex
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
import sqlalchemy
from alembic import command
from alembic.script import ScriptDirectory
from hypothesis import given
from hypothesis import strategies as st

from analysis import load_curves, load_runs, read_front, read_warnings, write_report
from analysis.tracking import mlflow_internals
from analysis.tracking.client import all_runs, connect
from analysis.tracking.locate import find_sweep
from analysis.tracking.records import FAILED, RecordStore, RunRecord, _without_history
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import local_uri
from fairneg.errors import InputError
from sweeps.cli.output import print_saved
from sweeps.tracking.rebuild import rebuild_mlflow
from sweeps.tracking.uris import choose_stores
from tests.support.sweeps import DIVERGING, TINY_SPEC, build_sweep, tiny_data

SPEC = {
    "methods": TINY_SPEC["methods"] | {"wild": DIVERGING},
    "trials": 7,
    "rerank_bounds": [0],
    "confirm_seeds": 1,
    "tracking": {"curves": "main"},
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("folder")
    return build_sweep(folder / "s", tiny_data(folder / "tiny"), **SPEC)


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built, tmp_path / "s")


def test_the_folder_and_mlflow_give_the_same_frame(built):
    ours = load_runs(built)
    theirs = load_runs(SWEEP_FORMAT.read(built)["name"], local_uri(built))
    assert {"done", "pruned", "failed"} == set(ours["config_state"])
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.slow
def test_an_untested_mlflow_version_mirrors_the_same_sweep(built, copy, monkeypatch):
    monkeypatch.setattr(mlflow_internals, "installed_version", lambda: "3.999.0")
    monkeypatch.delattr(mlflow_internals.RunTables, "_transaction")  # No SQL of ours may write.
    (copy / "mlflow.db").unlink()
    rebuild_mlflow(find_sweep(copy))
    assert read_front(SWEEP_FORMAT.read(copy)["name"], local_uri(copy)) == read_front(built)
    note = connect(local_uri(copy)).get_experiment("1").tags["mlflow.note.content"]
    assert note.startswith("The pick is") and "[Curves]" in note


def test_deleted_runs_and_a_lost_database_change_no_result(built, copy):
    front, client = read_front(built), connect(local_uri(copy))
    for run_id in load_runs(copy).query("stage == 'search' and state == 'done'")["run_id"][::3]:
        client.delete_run(run_id)
    assert read_front(copy) == front
    answers = write_report(copy, figures=False)["answers"]
    (copy / "mlflow.db").unlink()
    assert read_front(copy) == front and write_report(copy, figures=False)["answers"] == answers


def test_main_curves_go_to_mlflow_all_stay_in_the_folder_and_means_are_logged_once(built):
    runs, client = load_runs(built), connect(local_uri(built))
    own = runs[runs["config"] == "fairneg-000"]
    keys = {run.stage: client.get_run(run.run_id).data.metrics.keys() for run in own.itertuples()}
    curves = {k for k in keys["search"] if not k.startswith(("valid_", "best_", "total_"))}
    assert curves == {"epoch", "loss", "p/g0", "p/g1", *TINY_SPEC["objectives"]}
    assert "gini_at_5" in keys["confirm"]
    assert len(load_curves(built, own, ["gini_at_5"])) == own["epochs"].sum()
    for run_id in set(runs.loc[runs["config_state"] == "done", "parent_run_id"]):
        assert len(client.get_metric_history(run_id, "valid_ndcg_at_5")) == 1


@given(st.text(), st.booleans())
def test_cutting_the_history_keeps_everything_else(text, is_old):
    text += '], "reranked": , "history": ['
    run = vars(RunRecord("a", "search", 0, error=text, valid={text: 1}, history=[{text: 2}]))
    run = dict(list(run.items())[: list(run).index("reranked")]) if is_old else run
    cut = json.loads(_without_history(json.dumps(run).encode()))
    assert cut == {key: value for key, value in run.items() if key != "history"}


@pytest.mark.slow
@pytest.mark.parametrize("is_older", [True, False])
def test_a_database_of_another_mlflow_release_is_migrated_or_filled_again(built, copy, is_older):
    from mlflow.store.db.utils import _get_alembic_config

    revision = "from-the-future"
    if is_older:
        config = _get_alembic_config(local_uri(copy))
        with sqlalchemy.create_engine(local_uri(copy)).begin() as connection:
            config.attributes["connection"] = connection
            command.downgrade(config, "-1")
        revision = ScriptDirectory.from_config(config).get_revision("head").down_revision
    with closing(sqlite3.connect(copy / "mlflow.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = ?", (revision,))
    build_sweep(copy, built / "data", **SPEC)
    before, after = load_runs(built)["run_id"], load_runs(copy)["run_id"]
    assert after.notna().all() and before.equals(after) == is_older
    assert len(all_runs(connect(local_uri(copy)), "1")) > len(after)
    assert len(list(copy.glob("mlflow.db.before-*"))) == 1


def test_many_failed_configs_are_the_first_warning_but_divergences_are_not(copy):
    assert "failures" not in [warning["kind"] for warning in read_warnings(copy)]
    store = RecordStore(copy)
    for run in [run for run in store.runs() if run.state == FAILED]:
        run.error, run.error_kind = "Other words", "diverged"
        store.add_run(run)
    assert "failures" not in [warning["kind"] for warning in read_warnings(copy)]
    for run in [run for run in store.runs() if run.config.startswith("uns")]:
        run.state, run.error = FAILED, "AcceleratorError: CUDA error"
        store.add_run(run)
    first = read_warnings(copy)[0]
    assert first["message"].startswith("7 OF 15 CONFIGS FAILED") and "CUDA" in first["message"]
    page = (copy / write_report(copy, figures=False)["report"]).read_text()
    assert page.index("CONFIGS FAILED") < page.index("The selected config is")


@pytest.mark.parametrize(
    ("uri", "words"),
    [("./mlruns", "sqlite:///"), ("file:///a", "sqlite:///"), ("databricks", "workspace")],
)
def test_a_store_that_cannot_work_is_refused_at_once(tmp_path, monkeypatch, uri, words):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.raises(InputError, match=f"{words}.*Correct MLFLOW_TRACKING_URI, or unset it"):
        choose_stores(tmp_path / "s", None, None, None)


def test_the_printed_serve_command_names_the_database_of_an_awkward_folder(tmp_path, capsys):
    folder = tmp_path / "what? 100%25"
    uris = {"registered_uri": None, "model_uri": "models:/m", "tracking_uri": local_uri(folder)}
    print_saved({"folder": "model"} | uris)
    uri = shlex.split(capsys.readouterr().out.partition("MLFLOW_TRACKING_URI=")[2])[0]
    assert sqlalchemy.make_url(uri).database == str(folder / "mlflow.db")
