"""Export a sweep's config as a model, recommend with it, and serve it with MLflow."""

import io
import json
import os
import sys
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from mlflow import pyfunc

from analysis import load_runs, pick_config
from analysis.tracking.records import RecordStore
from fairneg import FairNegError, InputError, load_data, load_model
from fairneg.training import resolve_config
from sweeps import export_model, train_model
from sweeps.cli import app
from sweeps.export import retrain
from tests.support import oracles
from tests.support.clusters import Node, wait_until
from tests.support.datasets import item_sets
from tests.support.ports import reserve_port
from tests.support.sweeps import TINY_SPEC, build_sweep, fairneg, tiny_data


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, tiny):
    folder = tmp_path_factory.mktemp("export")
    return build_sweep(folder / "first", tiny, trials=1).rename(folder / "moved é 100%")


@pytest.fixture(scope="module")
def exported(sweep):
    options = ["--config", "fairneg-000", "--out", sweep.parent / "model", "--register", "films"]
    done = fairneg("export", sweep, *options, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def metrics_of(lists, data):
    assert list(lists) == ["user", "rank", "item", "score"]
    scores = [[0.0] * data.n_items for _ in data.user_ids]
    for row in lists.itertuples():
        scores[data.user_ids.index(row.user)][data.item_ids.index(row.item)] = 1 / row.rank
    return oracles.metrics(scores, item_sets(data.train), item_sets(data.test), data.item_groups, 5)


def test_metrics_from_the_recommendations_equal_those_reported(sweep, exported, tiny):
    done = fairneg("recommend", exported["folder"], "-k", 5, "--exclude", "train")
    lists = pd.read_csv(io.StringIO(done.stdout), dtype={"user": str, "item": str})
    recorded = RecordStore(sweep).run("fairneg-000.confirm.1000000").test
    assert metrics_of(lists, load_data(tiny)) == pytest.approx(recorded)
    assert exported["origin"]["matches_sweep"]


@pytest.mark.parametrize(
    ("method", "settings"), [("uns", {"lr": 0.05}), ("ease", {"item_power": 1})]
)
def test_the_mlflow_model_of_a_point_applies_its_weights(method, settings, tmp_path):
    # With unequal groups and a model that has learned something, the weights change the lists.
    folder = tiny_data(tmp_path / "data", groups=[f"g{n}" for n in range(5)])
    changes = {"trials": 1, "seeds": 1, "confirm_seeds": 1, "space": {}}
    changes |= {"rerank_bounds": [0.01], "base": TINY_SPEC["base"] | {"rerank_for": "exposure"}}
    sweep = build_sweep(tmp_path / "out", folder, methods={method: settings}, **changes)
    data = load_data(folder)
    model = export_model(sweep, tmp_path / "model", f"{method}-000@0.01")
    (package,) = sweep.rglob("MLmodel")
    served = pyfunc.load_model(str(package.parent))
    lists = served.predict(pd.DataFrame({"user": data.user_ids}), {"k": 5, "exclude": "train"})
    run = RecordStore(sweep).run(f"{method}-000.confirm.1000000")
    assert metrics_of(lists, data) == pytest.approx(run.at_bound(0.01).test)
    assert run.at_bound(0.01).test != pytest.approx(run.test) and model["origin"]["matches_sweep"]


def test_limits_select_what_is_exported_and_old_records_may_lack_a_metric(
    sweep, tmp_path, monkeypatch
):
    limits = {"max_utility_loss": 0.5, "reference": "best"}
    runs = load_runs(sweep).drop(columns="valid_exposure_disp_at_5")
    runs["valid_gini_at_5"] = float("nan")
    monkeypatch.setattr(retrain, "read_runs", lambda _: runs)
    origin = export_model(sweep, tmp_path / "model", **limits)["origin"]
    assert origin["config"] == pick_config(runs, **limits)["id"] and origin["matches_sweep"]
    runs["valid_recall_disp_at_5"] += 1
    with pytest.raises(FairNegError, match="No config qualifies, so nothing was exported"):
        export_model(sweep, tmp_path / "none", max_disparity=0.5)
    assert not (tmp_path / "none").exists()


def test_an_unknown_user_is_named_before_any_output(exported):
    done = fairneg("recommend", exported["folder"], "--user", "07", "--user", "7")
    assert (done.returncode, done.stdout) == (2, "")
    assert "does not know the user '7'" in done.stderr


def test_a_terminal_gets_one_list_and_the_flag_for_all(exported, capsysbinary, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    app(["recommend", exported["folder"]], standalone_mode=False)
    out, err = capsysbinary.readouterr()
    assert pd.read_csv(io.BytesIO(out), dtype=str)["user"].tolist() == ["00"] * 20
    assert b"first of 80 users" in err and (out + err).count(b"\n") < 24


def test_mlflow_serves_the_same_items_without_pickle_or_fairneg(sweep, exported, tmp_path):
    assert not [file for file in sweep.parent.rglob("*") if file.suffix in (".pkl", ".pt")]
    (tmp_path / "fairneg.py").write_text("raise ImportError('not installed where it is served')")
    port, programs = reserve_port(), Path(sys.executable).parent
    env = os.environ | {
        "MLFLOW_TRACKING_URI": exported["tracking_uri"],
        "PYTHONPATH": str(tmp_path),
    }
    env |= {"PATH": f"{programs}{os.pathsep}{env['PATH']}", "MLFLOW_DISABLE_TELEMETRY": "true"}
    command = ["mlflow", "models", "serve", "--env-manager=local", "--host=127.0.0.1"]
    server = Node([*command, f"--port={port}", "-m", "models:/films/1"], env, tmp_path / "log")

    def ask(*users, **histories):
        assert server.process.poll() is None, server.log.read_text()
        records = [{"user": user} for user in users]
        records += [{"user": user, "history": items} for user, items in histories.items()]
        return post(json.dumps({"dataframe_records": records, "params": {"k": 4}}))

    def post(body, kind="application/json"):
        address = f"http://127.0.0.1:{port}/invocations"
        request = urllib.request.Request(address, body.encode(), {"Content-Type": kind})
        with suppress(urllib.error.URLError):
            try:
                return json.load(
                    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
                )
            except urllib.error.HTTPError as error:
                return {"status": error.code} | json.load(error)

    try:
        answer = wait_until(lambda: ask("07", "12"), "the model server")
        refusal, mixed = ask("nobody"), ask("07", new=["04", "08", "?"], blank=[])
        alone = ask(blank=[])
        forms = [
            {"dataframe_records": [{"user": "07"}, {"user": 12}]},
            {"dataframe_split": {"columns": ["user"], "data": [["07"], [12]]}},
            {"inputs": {"user": ["07", 12]}},
            {"instances": [{"user": "07"}, {"user": 12}]},
        ]
        answers = [post(json.dumps(body | {"params": {"k": 4}})) for body in forms]
        from_csv = post("user\n07\n12\n", "text/csv")["predictions"]
    finally:
        server.kill()
    expected = load_model(exported["folder"]).recommend(["07", "12"], 4)
    assert [row["item"] for row in answer["predictions"]] == expected["item"].tolist()
    assert answers == [answer] * len(forms)
    assert [row for row in from_csv if row["rank"] <= 4] == answer["predictions"]
    new = load_model(exported["folder"]).recommend(k=4, history={"new": ["04", "08"], "blank": []})
    assert [row["item"] for row in mixed["predictions"]] == [*expected["item"][:4], *new["item"]]
    assert [row["unknown_items"] for row in mixed["predictions"][::4]] == [0, 1, 0]
    assert alone["predictions"] == mixed["predictions"][8:]
    assert refusal["status"] == 400 and "'nobody'" in refusal["message"]


def test_by_default_the_pick_is_exported_and_a_name_gets_another_version(sweep, exported, tmp_path):
    model = export_model(sweep, tmp_path, seed=5, register="films")
    assert (model["seed"], model["origin"]["matches_sweep"]) == (5, None)
    assert (exported["registered_uri"], model["registered_uri"]) == (
        "models:/films/1",
        "models:/films/2",
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"config": "fairneg-00"}, "Did you mean 'fairneg-000'"),
        ({"register": "a/b"}, "`register` cannot be"),
        ({"seed": -1}, "seed should be"),
        ({"config": "uns-000", "max_disparity": 0}, "`max_disparity` cannot select"),
        ({"config": "uns-000", "reference": "uns"}, "`reference` cannot select"),
    ],
)
def test_a_wrong_export_writes_nothing(sweep, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        export_model(sweep, tmp_path / "model", **options)
    assert not list(tmp_path.iterdir())


def test_a_single_run_is_saved_and_logged_where_there_is_a_store(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings, uri = TINY_SPEC["base"], f"sqlite:///{tmp_path / 'store' / 'models.db'}"
    with pytest.raises(InputError, match="needs an MLflow store"):
        train_model(tiny, settings, tmp_path / "a", register="one")
    result, model = train_model(tiny, settings, tmp_path / "a", register="one", tracking_uri=uri)
    assert load_model(tmp_path / "a").manifest["test"] == result.test
    assert model["registered_uri"] == "models:/one/1"
    assert list((tmp_path / "store").rglob("MLmodel"))
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["a", "store"]


@pytest.mark.parametrize(
    ("engine", "worker", "problem", "expected"),
    [
        ("auto", {"device": "cpu", "engine": "fused"}, None, ("auto", "cpu")),
        ("auto", {"device": "cuda:0", "engine": "triton"}, None, ("triton", "cuda")),
        ("auto", {"device": "cuda:0", "engine": "torch"}, None, ("torch", "cuda")),
        ("auto", {"device": "cuda"}, None, ("torch", "cuda")),
        ("triton", {"device": "cuda:0", "engine": "triton"}, "no driver", ("auto", "cpu")),
    ],
)
def test_export_trains_where_the_run_did(monkeypatch, engine, worker, problem, expected):
    monkeypatch.setattr(retrain, "gpu_problem", lambda: problem)
    placed = retrain._placed_as_recorded({"engine": engine, "device": "auto"}, worker)
    assert (placed["engine"], placed["device"]) == expected


def test_a_cpu_sweep_exports_its_model_on_a_machine_with_a_gpu(tiny, tmp_path, monkeypatch):
    folder = build_sweep(tmp_path / "sweep", tiny, trials=1, methods={"uns": {}})
    records = RecordStore(folder)
    for run in list(records.runs()):
        records.add_run(replace(run, worker={"device": "cpu", "engine": "fused"}))
    monkeypatch.setattr(resolve_config, "_has_usable_gpu", lambda: True)
    model = export_model(folder, tmp_path / "model")
    assert (model["engine"], model["device"]) == ("fused", "cpu")
    assert model["origin"]["matches_sweep"]


def test_a_refit_says_whose_metrics_it_has_and_serves_a_history(sweep, tmp_path):
    done = fairneg("export", sweep, "--out", tmp_path / "model", "--refit")
    assert "its metrics are those of the split" in done.stdout, done.stderr
    (tmp_path / "new.csv").write_text("zed,04\nzed,08\n")
    options = "--history", tmp_path / "new.csv", "--columns", "user,item", "-k", 2, "--json"
    rows = json.loads(fairneg("recommend", tmp_path / "model", *options).stdout)
    model = load_model(tmp_path / "model")
    assert model.manifest["refit"] and model.manifest["origin"]["matches_sweep"]
    assert rows == model.recommend(k=2, history={"zed": ["04", "08"]}).to_dict("records")
