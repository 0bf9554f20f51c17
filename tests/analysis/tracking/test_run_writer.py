"""Writing straight to the tables leaves exactly what MLflow's own client leaves."""

import math
import sqlite3
from contextlib import closing

import pytest

from analysis.tracking import mlflow_internals
from analysis.tracking.client import connect
from analysis.tracking.mlflow_internals import RunTables
from analysis.tracking.run_writer import ClientRunWriter, run_writer

DATASET = {"name": "it's", "digest": "0f", "source_type": "local", "source": "{}", "profile": "{}"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    file = tmp_path_factory.mktemp("store") / "m.db"
    client = connect(uri := f"sqlite:///{file}")
    return client, uri, client.create_experiment("e", (file.parent / "artifacts").as_uri()), file


def fill(writer):
    run = writer.create("a 'run'", 5, {"state": "running", "text": "é'; DROP TABLE runs; --"})
    curve = [("loss", 1 / step, 10 * step, step) for step in range(1, 1200)]
    odd = [("nan", math.nan, 1, 0), ("up", math.inf, 1, 0), ("down", -math.inf, 1, 0)]
    writer.log(run, curve[600:], params={f"p{n}": str(n) for n in range(130)})
    writer.log(run, [*curve, *odd, ("int", 3, 1, 0)], tags={f"t{n}": "x" for n in range(130)})
    writer.log(run, [("int", 2, 1, 0), ("up", 1.0, 2, 0), *curve[:5]], tags={"state": "done"})
    for _ in range(2):
        writer.log(run, dataset=DATASET)
    writer.set_status(run, "KILLED", 70)
    writer.set_status(run, "RUNNING", None)
    return run


def rows_of(file, run):
    with closing(sqlite3.connect(file)) as database:
        return {
            table: sorted(
                repr(row).replace(run, "RUN")
                for row in database.execute(f"SELECT * FROM {table} WHERE run_uuid = ?", (run,))
            )
            for table in ("runs", "tags", "params", "metrics", "latest_metrics")
        }


def test_both_writers_leave_the_same_rows(store):
    client, uri, experiment, file = store
    direct = run_writer(client, uri, experiment)
    assert isinstance(direct, RunTables)
    ours, theirs = fill(direct), fill(ClientRunWriter(client, experiment))
    assert rows_of(file, ours) == rows_of(file, theirs)
    assert client.get_run(ours).data.metrics["loss"] == 1 / 1199
    for run in (ours, theirs):
        (logged,) = client.get_run(run).inputs.dataset_inputs
        assert logged.dataset.to_dictionary() == DATASET | {"schema": None}


def test_a_deleted_run_takes_no_writes(store):
    client, uri, experiment, _ = store
    writer = run_writer(client, uri, experiment)
    client.delete_run(run := writer.create("gone", 1, {}))
    with pytest.raises(LookupError):
        writer.log(run, tags={"a": "b"})


def test_an_untested_version_or_schema_uses_the_client(store, monkeypatch):
    client, uri, experiment, _ = store
    with monkeypatch.context() as patch:
        patch.setattr(mlflow_internals, "TESTED_VERSIONS", ("0.0",))
        assert isinstance(run_writer(client, uri, experiment), ClientRunWriter)
    monkeypatch.setitem(mlflow_internals._WRITTEN_COLUMNS, "tags", "key value")
    assert isinstance(run_writer(client, uri, experiment), ClientRunWriter)
