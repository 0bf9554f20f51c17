"""Rebuilding MLflow from the records gives what the sweep itself wrote."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from analysis import load_runs, pick_config, read_front, write_report
from analysis.summaries import distinct
from analysis.tracking.client import all_runs, connect
from analysis.tracking.locate import find_sweep
from analysis.tracking.uris import local_uri
from sweeps.state.folder import driver_lock
from sweeps.tracking.rebuild import rebuild_mlflow
from tests.support.sweeps import build_sweep

# No model's disparity reaches 5, so the two loosest bounds repeat their model.
SPEC = {"trials": 1, "seeds": 1, "confirm_seeds": 1, "rerank_bounds": [0, 5, 6]}
MISSED, NOTE = "uns-000@0", "mlflow.note.content"


@pytest.fixture(scope="module")
def built(tmp_path_factory, tiny):
    folder = build_sweep(tmp_path_factory.mktemp("built") / "sweep", tiny, **SPEC)
    for file in (folder / "runs").glob("*.json"):
        run = json.loads(file.read_text())
        for point in run["reranked"]:
            point["missed_bound"] = f"{run['config']}@{point['bound']:g}" == MISSED
        file.write_text(json.dumps(run))
    write_report(build_sweep(folder, tiny, **SPEC), brief=True)
    return folder


@pytest.fixture
def copy(built, tmp_path):
    return shutil.copytree(built, tmp_path / "copy")


def content(folder):
    """Return each run's status, params, metrics, tags and losses, with names for run ids."""
    client = connect(local_uri(folder))
    runs, found = all_runs(client, "1"), {}
    for run in runs:
        tags = json.dumps({k: v for k, v in run.data.tags.items() if k != "fairneg.digest"})
        for other in runs:
            tags = tags.replace(other.info.run_id, other.info.run_name)
        losses = [(m.step, m.value) for m in client.get_metric_history(run.info.run_id, "loss")]
        found[run.info.run_name] = json.loads(tags) | {
            "status": run.info.status,
            "params": run.data.params,
            "metrics": {key: round(value, 12) for key, value in run.data.metrics.items()},
            "losses": sorted(losses),
            "files": [file.path for file in client.list_artifacts(run.info.run_id)],
        }
    assert len(found) == len(runs)
    return found


def tagged(runs, tag):
    return {name for name, run in runs.items() if run.get(tag) == "true"}


def test_the_tags_agree_with_front_and_pick(built):
    runs, pick = content(built), pick_config(load_runs(built))["id"]
    front = [config for config in read_front(built)["configs"] if config["on_front"]]
    assert len(distinct(front)) < len(front)
    assert tagged(runs, "on_front") == {config["id"] for config in distinct(front)}
    assert tagged(runs, "picked") == {pick} and runs[pick]["files"] == ["report.html"]
    seeds = {f"{MISSED} search 0", f"{MISSED} confirm 1000000"}
    assert tagged(runs, "missed_bound") == {MISSED, *seeds}
    assert (
        runs["uns-000@5 search 0"]["missed_bound"] == runs["uns-000@5"]["missed_bound"] == "false"
    )
    colours = [runs[name]["mlflow.runColor"] for name in ("uns-000", "uns-000@5", MISSED)]
    assert colours[0] == colours[1] != colours[2]


def lose_database(folder):
    (folder / "mlflow.db").unlink()
    (folder / "report.html").unlink()
    shutil.rmtree(folder / "artifacts")


def delete_experiment(folder):
    connect(local_uri(folder)).delete_experiment("1")


def delete_a_models_run(folder):
    client = connect(local_uri(folder))
    (run,) = all_runs(client, "1", "tags.`fairneg.key` = 'uns-000.search.0'")
    client.delete_run(run.info.run_id)


def as_an_earlier_release_tagged_it(folder):
    with closing(sqlite3.connect(folder / "mlflow.db")) as database, database:
        new = (NOTE, "mlflow.runColor", "missed_bound", "fairneg.digest")
        database.execute("DELETE FROM tags WHERE key IN (?, ?, ?, ?)", new)
        database.execute("UPDATE tags SET value = 'true' WHERE key = 'on_front'")
        database.execute("DELETE FROM experiment_tags WHERE key LIKE 'mlflow.sharedView%'")


@pytest.mark.parametrize(
    "harm", [lose_database, delete_experiment, delete_a_models_run, as_an_earlier_release_tagged_it]
)
def test_everything_comes_back(built, copy, harm):
    harm(copy)
    rebuild_mlflow(find_sweep(copy))
    assert content(copy) == content(built)
    ours, theirs = (connect(local_uri(each)).get_experiment("1").tags for each in (copy, built))
    assert ours.pop(NOTE).partition("]")[0] == theirs.pop(NOTE).partition("]")[0]
    assert ours == theirs


def test_a_running_sweep_is_left_to_its_driver(copy):
    (copy / "mlflow.db").unlink()
    with driver_lock(copy):
        rebuild_mlflow(find_sweep(copy))
    assert not (copy / "mlflow.db").exists()
