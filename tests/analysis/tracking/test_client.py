"""Creating and replacing a SQLite tracking database."""

import signal
import subprocess
import sys

import pytest

from analysis.tracking.client import connect
from analysis.tracking.mlflow_internals import installed_version
from analysis.tracking.sweep_format import DATABASE
from analysis.tracking.uris import local_uri
from fairneg.system.storage import cache_folder

KILLED_WHILE_CREATING = """
import os, signal, sys
import sqlalchemy
from analysis.tracking.client import connect

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "after_cursor_execute")
def kill(connection, cursor, statement, *_):
    if "CREATE TABLE latest_metrics" in statement:
        os.kill(os.getpid(), signal.SIGKILL)

connect(sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_during_creation_leaves_nothing_under_the_final_name(tmp_path, monkeypatch):
    monkeypatch.setenv("FAIRNEG_CACHE", str(tmp_path / "cache"))
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_CREATING, local_uri(tmp_path)])
    assert killed.returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".*.partial")) and not (tmp_path / DATABASE).exists()
    connect(local_uri(tmp_path)).create_experiment("new")
    assert (tmp_path / DATABASE).exists() and not list(tmp_path.glob(".*"))


def test_a_deleted_database_is_replaced_within_one_process(tmp_path):
    folder = tmp_path / "a 100% [sweep]?"
    for name in ("first", "second"):
        (folder / DATABASE).unlink(missing_ok=True)
        client = connect(local_uri(folder))
        client.create_experiment(name)
        client.create_registered_model(name)
        assert {each.name for each in client.search_experiments()} == {"Default", name}
        assert [each.name for each in client.search_registered_models()] == [name]
        assert connect(local_uri(folder)).tracking_uri == client.tracking_uri


def test_a_new_database_is_a_copy_of_a_cached_one_unless_that_is_damaged(tmp_path, monkeypatch):
    connect(f"sqlite:///{tmp_path}/first.db").create_experiment("first")
    (cached,) = cache_folder().glob(f"mlflow-{installed_version()}.db")
    monkeypatch.setenv("FAIRNEG_CACHE", str(tmp_path))
    for name, content in (("copied", cached.read_bytes()), ("created", cached.read_bytes()[:9000])):
        (tmp_path / cached.name).write_bytes(content)
        (default,) = connect(f"sqlite:///{tmp_path}/{name}.db").search_experiments()
        assert (str(tmp_path) in default.artifact_location) == (name == "copied")
    assert (tmp_path / cached.name).stat().st_size > 9000
