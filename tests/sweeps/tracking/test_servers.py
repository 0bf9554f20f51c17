"""A real MLflow server, a real PostgreSQL, their credentials, and stores that sweeps share."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from analysis import read_front
from analysis.tracking.records import RecordStore
from fairneg.errors import InputError
from sweeps import export_model, read_status
from sweeps.tracking.uris import choose_stores, storage_problem
from tests.support.faults import audit, is_alive, mlflow_runs, optuna_trials, victim
from tests.support.ports import refusing_port
from tests.support.servers import mlflow_server, postgres

SECRET = "hunter2xyzzy"


@pytest.fixture(scope="module")
def database():
    with postgres(SECRET) as location:
        yield location


def files_with_the_secret(*folders):
    files = [file for folder in folders for file in folder.rglob("*") if file.is_file()]
    assert files
    return [file for file in files if SECRET.encode() in file.read_bytes()]


def test_several_threads_may_open_a_fresh_postgresql_at_once(database):
    with ThreadPoolExecutor(4) as pool:
        problems = pool.map(storage_problem, [f"postgresql://fair:{SECRET}@{database}"] * 4)
    assert list(problems) == [None] * 4


@pytest.mark.parametrize("login", [f"fair:not-{SECRET}", f"fair:a%40{SECRET}", f"fair:a/{SECRET}"])
def test_a_store_that_refuses_is_named_without_the_password(tmp_path, database, login):
    for uris in [
        (None, f"postgresql://{login}@{database}"),
        (f"postgresql://{login}@{database}", None),
    ]:
        with pytest.raises(InputError, match=f"Cannot use postgresql://{database}") as caught:
            choose_stores(tmp_path, None, *uris)
        assert SECRET not in str(caught.value)


def test_an_absent_server_is_named_without_the_password(tmp_path):
    location = f"127.0.0.1:{refusing_port()}"
    with pytest.raises(
        InputError, match=f"Cannot use http://{location} .*`tracking_uri`"
    ) as caught:
        choose_stores(tmp_path, None, f"http://me:{SECRET}@{location}", None)
    assert SECRET not in str(caught.value)


@pytest.mark.ray
@pytest.mark.cluster
def test_both_servers_and_sigterm_leave_no_credential_anywhere(tmp_path, tiny, database):
    storage = f"postgresql://fair:{SECRET}@{database}"
    with (
        tempfile.TemporaryDirectory() as ray_folder,  # Ray's sockets need a short path.
        mlflow_server(tmp_path / "mlflow") as server,
        victim(tmp_path, tiny, env=os.environ | {"RAY_TMPDIR": ray_folder}) as sweep,
    ):
        tracking = server.uri.replace("//", f"//me:{SECRET}@")
        shared = f"storage_path=file://{tmp_path / 'shared'}?token={SECRET}"
        server.wait()
        sweep.hold(3)
        sweep.start("--tracking-uri", tracking, f"--storage={storage}", "--set", shared)
        sweep.held_at(3)
        processes = sweep.starts[-1].processes()
        sweep.driver.terminate()
        assert sweep.wait() == 130, sweep.output
        assert not list(filter(is_alive, processes))
        assert f"--tracking-uri {server.uri} --storage=postgresql://{database}" in sweep.output
        assert list((tmp_path / "shared").glob("*/*.pt"))

        sweep.hold(None)
        sweep.env["FAIRNEG_STORAGE"] = storage
        sweep.start("--tracking-uri", server.uri, f"--storage=postgresql://{database}")
        assert sweep.wait() == 0, sweep.output
        audit(sweep.out, 2, server.uri, storage)
        assert not list(sweep.out.glob("*.db"))
        model = export_model(sweep.out, tmp_path / "model", register="m", tracking_uri=tracking)
        assert model["registered_uri"] == "models:/m/1" and SECRET not in str(model)
        served = {file.name for file in (tmp_path / "mlflow").rglob("*")}
        assert {"report.html", "MLmodel"} <= served
        assert files_with_the_secret(tmp_path) == files_with_the_secret(Path(ray_folder)) == []


@pytest.mark.ray
@pytest.mark.cluster
def test_two_sweeps_start_on_one_fresh_store_and_a_failed_seed_stays_failed(tmp_path, tiny):
    tracking, storage = (
        f"sqlite:///{tmp_path / 'new' / name}" for name in ("runs.db", "trials.db")
    )
    stores = ("--tracking-uri", tracking, "--storage", storage)
    with (
        victim(tmp_path / "sound", tiny, *stores) as healthy,
        victim(tmp_path / "broken", tiny, *stores, trials=1) as broken,
    ):
        (broken.controls / "break-seed-1").touch()
        healthy.start()
        broken.start()
        assert (healthy.wait(), broken.wait()) == (0, 1), healthy.output + broken.output
    audit(healthy.out, 2, tracking, storage)

    runs = [(run.seed, run.state, run.attempts) for run in RecordStore(broken.out).runs()]
    assert runs == [(0, "done", 1), (1, "failed", 3)]
    assert "steered-000 failed on search seed 1: RuntimeError: the cable is loose" in broken.output
    front = read_front(broken.out)
    assert front["configs"] == [] and [failure["seed"] for failure in front["failed"]] == [1]
    assert read_status(broken.out)["configs"]["failed"] == 1
    shown = sorted(run.info.status for run in mlflow_runs(broken.out, tracking)[1])
    assert shown == ["FAILED", "FAILED", "FINISHED"]
    assert [trial.state.name for trial in optuna_trials(broken.out, storage)] == ["FAIL"]
