"""An export outlives whatever happens to its store, and its model can be logged later, once."""

import json
import shlex
import shutil

import pytest
from mlflow import MlflowClient, pyfunc
from typer.testing import CliRunner

from analysis.tracking.client import connect
from analysis.tracking.uris import local_uri
from fairneg import FairNegError, InputError, load_model, save_model, train
from sweeps import export_model, log_model, train_model
from sweeps.cli import app
from sweeps.export import retrain
from tests.support.ports import refusing_port
from tests.support.sweeps import build_sweep

EASE = {"method": "ease", "ks": 5}


@pytest.fixture(scope="module")
def original(tmp_path_factory, tiny):
    spec = {"trials": 1, "seeds": 1, "confirm_seeds": 1, "space": {}, "rerank_bounds": [0.5]}
    spec["objectives"] = ["ndcg_at_5", "exposure_disp_at_5"]
    methods = {"é.1/'x": {"method": "ease"}}
    return build_sweep(tmp_path_factory.mktemp("sweep") / "s", tiny, methods=methods, **spec)


@pytest.fixture
def sweep(original, tmp_path):
    return shutil.copytree(original, tmp_path / "it's a sweep")


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def contents(uri):
    client = connect(uri)
    experiments = {each.experiment_id: each.name for each in client.search_experiments()}
    models = client.search_logged_models(list(experiments))
    return [experiments[each.experiment_id] for each in models], client.search_model_versions()


@pytest.mark.parametrize("harm", ["renamed", "deleted", "run deleted", "database deleted"])
def test_an_export_logs_to_the_sweeps_experiment_whatever_became_of_it(sweep, harm, tmp_path):
    client = connect(local_uri(sweep))
    (experiment,) = (each for each in client.search_experiments() if each.name != "Default")
    name, number = experiment.name, experiment.experiment_id
    if harm == "renamed":
        client.rename_experiment(number, name := "autumn study")
    elif harm == "deleted":
        client.delete_experiment(number)
    elif harm == "run deleted":
        for each in client.search_runs([number]):
            client.delete_run(each.info.run_id)
    else:
        (sweep / "mlflow.db").unlink()
    model = export_model(sweep, tmp_path / "model", "e-1-x-000@0.5")
    assert contents(local_uri(sweep))[0] == [name] and model["log_command"] is None
    client = connect(local_uri(sweep))
    logged = client.get_logged_model(model["model_uri"].removeprefix("models:/"))
    tags = client.get_run(logged.source_run_id).data.tags
    assert (tags["config"], tags["stage"]) == ("e-1-x-000@0.5", "confirm")
    assert len(pyfunc.load_model(logged.artifact_location).predict({"user": ["07"]})) == 20


def test_with_a_broken_store_it_gives_a_command_that_logs_the_model_once(sweep, tmp_path, caplog):
    database, out = (sweep / "mlflow.db").read_bytes(), tmp_path / "my $model"
    (sweep / "mlflow.db").write_text("no database")
    model = json.loads(run("export", sweep, "--out", out, "--register", "it's", "--json"))
    assert model["model_uri"] is None and len(load_model(out).recommend("07")) == 20
    assert model["log_command"] in caplog.text
    (sweep / "mlflow.db").write_bytes(database)
    for _ in range(2):
        assert "is in MLflow as models:/it's/1." in run(*shlex.split(model["log_command"])[1:])
    assert list(map(len, contents(local_uri(sweep)))) == [1, 1]


def test_the_command_hides_the_credentials(sweep, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    server = f"127.0.0.1:{refusing_port()}"
    model = export_model(sweep, tmp_path / "model", tracking_uri=f"http://ann:sesame@{server}")
    assert model["log_command"].endswith(f" --tracking-uri http://{server}")
    assert "credentials added" in caplog.text and "sesame" not in f"{caplog.text}{model}"
    with pytest.raises(FairNegError, match="Cannot reach"):
        log_model(tmp_path / "model", sweep=sweep, tracking_uri=f"http://{server}")


@pytest.mark.parametrize("step", ["log_batch", "log_model_artifacts", "create_model_version"])
def test_logging_that_broke_off_is_completed_without_a_duplicate(tiny, step, tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path / 'models.db'}"
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, step, lambda *_, **__: 1 / 0)
        _, model = train_model(tiny, EASE, tmp_path / "model", register="one", tracking_uri=uri)
    assert model["registered_uri"] is None
    logged = json.loads(run(*shlex.split(model["log_command"])[1:], "--json"))
    assert logged == log_model(tmp_path / "model", register="one", tracking_uri=uri)
    names, (version,) = contents(uri)
    client = connect(uri)
    (only,) = client.search_runs([client.get_experiment_by_name(*names).experiment_id])
    assert only.data.metrics["test_ndcg_at_5"] == pytest.approx(model["test"]["ndcg_at_5"])
    assert len(pyfunc.load_model(version.source).predict({"user": ["07"]})) == 20
    client.delete_experiment(only.info.experiment_id)
    assert log_model(tmp_path / "model", tracking_uri=uri)["model_uri"] == logged["model_uri"]


def test_a_missed_bound_is_printed_and_tagged_and_the_objectives_lead(sweep, tmp_path, monkeypatch):
    summarise = retrain.summarise_configs
    monkeypatch.setattr(
        retrain, "summarise_configs", lambda r: [s | {"missed_bound": True} for s in summarise(r)]
    )
    monkeypatch.chdir(tmp_path)
    text = run("export", sweep, "--config", "e-1-x-000@0.5", "--out", "model", "--register", "a")
    test = load_model("model").manifest["test"]
    assert (
        f"NDCG@5 {test['ndcg_at_5']:.3f}, Exposure-Disp@5 {test['exposure_disp_at_5']:.3f}" in text
    )
    assert "\nWarning: This config misses its bound of 0.5" in text
    assert sum(len(line) // 80 + 1 for line in text.splitlines()) < 20
    (version,) = contents(local_uri(sweep))[1]
    client = connect(local_uri(sweep))
    for tags in (version.tags, client.search_logged_models(["1"])[0].tags):
        assert tags["missed_bound"] == "true" and "misses its bound" in tags["warning"]


def test_a_model_needs_a_store_and_goes_to_no_other_sweep(original, tiny, tmp_path):
    save_model(train(tiny, EASE), tmp_path)
    with pytest.raises(InputError, match="Name an MLflow store"):
        log_model(tmp_path)
    with pytest.raises(InputError, match="was not exported from"):
        log_model(tmp_path, sweep=original)
