"""A rejected write is set aside, an outage is waited for, and commands retry as MLflow would."""

import os
import sqlite3
import threading
from contextlib import closing, nullcontext
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from analysis import load_runs
from analysis.tracking.client import RejectedError, all_runs, connect
from analysis.tracking.locate import connected
from analysis.tracking.records import RecordStore
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import local_uri
from fairneg.errors import FairNegError
from sweeps.tracking.mlflow_process import MlflowProcess, Target
from sweeps.tracking.retry_queue import RetryQueue
from tests.support.servers import postgres
from tests.support.sweeps import build_sweep, open_sweep

SPEC = {"trials": 1, "seeds": 1, "confirm_seeds": 1}
REFUSE_ONE_RUN = """
CREATE TRIGGER refuse BEFORE INSERT ON runs WHEN NEW.name = 'uns-000 search 0'
BEGIN SELECT RAISE(ABORT, 'not this one'); END
"""


@pytest.fixture
def built(tmp_path, tiny):
    return build_sweep(tmp_path / "out", tiny, **SPEC)


def execute(folder, statement):
    with closing(sqlite3.connect(folder / "mlflow.db")) as database, database:
        database.execute(statement)


def test_a_write_that_is_always_rejected_is_named_and_blocks_no_other(built, tiny):
    (built / "mlflow.db").unlink()
    connect(local_uri(built))
    execute(built, REFUSE_ONE_RUN)
    with open_sweep(built, tiny, **SPEC) as (_, coordinator, sync):
        sync.finish()
        assert (sync.errors, sync.unsynced_stores) == ({}, ["MLflow"])
        assert sync.rejections["MLflow"].endswith("the write `uns-000.search.0` (not this one).")
        runs = load_runs(built)
        lacking = runs.loc[runs["run_id"].isna(), ["config", "stage"]]
        assert len(runs) == 4 and lacking.to_numpy().tolist() == [["uns-000", "search"]]
        execute(built, "DROP TRIGGER refuse")
        sync.send_ended_run("uns-000.search.0", coordinator.trials["uns-000"])
    assert load_runs(built)["run_id"].notna().all()


def test_only_a_rejection_that_outlasts_a_new_connection_sets_a_task_aside():
    errors = {
        "outage": [ConnectionError("down")] * 2,
        "deleted run": [RejectedError("gone")],
        "too long": [RejectedError("too long")] * 9,
        "last": [],
    }
    done = []

    def write(key):
        if errors[key]:
            raise errors[key].pop()
        done.append(key)

    queue = RetryQueue("store", "sqlite:///x", lambda: None)
    for key in errors:
        queue.send(key, lambda key=key: write(key))
    assert queue.drain(60)
    queue.close()
    assert (done, queue.rejected) == (["outage", "deleted run", "last"], {"too long": "too long"})


@pytest.mark.cluster
def test_postgresql_rejects_a_long_artifact_path_and_that_is_no_outage(built, tmp_path):
    manifest, config = SWEEP_FORMAT.read(built), RecordStore(built).configs()[0]
    folder = built.rename(tmp_path / ("x" * (180 - len(str(tmp_path)))))
    with postgres("secret") as location:
        uri = f"postgresql://fair:secret@{location}"
        with closing(MlflowProcess()) as process:
            call = partial(process.call, Target(uri, folder, manifest))
            queue = RetryQueue("MLflow", uri, lambda: call("open"))
            key = f"{config.id}.search.0"
            queue.send(key, lambda: call("write_recorded_run", config, key, True))
            queue.send("later", lambda: connect(uri).create_run("0"))
            assert queue.drain(300) and queue.last_error is None
            queue.close()
        assert list(queue.rejected) == [key] and len(all_runs(connect(uri), "0")) == 1
    assert "too long for type character varying(200)" in queue.rejection
    assert "secret" not in queue.rejection


@pytest.fixture
def server(monkeypatch):
    """A server that answers with its `statuses` in turn, and then with the last one."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status = server.statuses[min(server.requests, len(server.statuses) - 1)]
            server.requests += 1
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b"{}" if status == 200 else b"no")

        do_POST = do_GET

    for name in ("BACKOFF_FACTOR", "BACKOFF_JITTER"):
        monkeypatch.setenv(f"MLFLOW_HTTP_REQUEST_{name}", "0")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.uri = 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("patient", "statuses", "requests", "error"),
    [
        (True, [503, 200, *[503] * 7, 200], 10, None),
        (True, [200, 503], 1 + 8, "Cannot reach"),
        (True, [503], 4, "Cannot reach"),
        (True, [200, 413], 2, "rejected a request"),
        (False, [503], 1, "Cannot reach"),
    ],
)
def test_commands_get_mlflows_own_retries(server, patient, statuses, requests, error):
    server.statuses = statuses
    outcome = pytest.raises(FairNegError, match=error) if error else nullcontext()
    with outcome, connected(server.uri, patient=patient) as client:
        assert ("MLFLOW_HTTP_REQUEST_TIMEOUT" not in os.environ) == patient
        client.set_tag("a" * 32, "key", "value")
    assert server.requests == requests
    assert "MLFLOW_HTTP_REQUEST_MAX_RETRIES" not in os.environ


def test_the_sweeps_writer_asks_once_and_takes_a_busy_server_for_an_outage(server, built):
    server.statuses = [503, 400]
    with closing(MlflowProcess()) as process:
        call = partial(process.call, Target(server.uri, built, SWEEP_FORMAT.read(built)))
        for requests, kind in enumerate((FairNegError, RejectedError), 1):
            with pytest.raises(FairNegError) as caught:
                call("open")
            assert (server.requests, caught.type) == (requests, kind)
