"""Direct use of MLflow's tables, and its fallbacks on other versions and schemas."""

import importlib.metadata
import logging
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from analysis.tracking import mlflow_internals
from analysis.tracking.client import connect, follow_move
from analysis.tracking.sweep_format import ARTIFACTS, DATABASE, manifest_tags
from analysis.tracking.uris import local_uri

TESTED, UNTESTED = f"{mlflow_internals.TESTED_VERSIONS[-1]}.0", "3.999.0"
EXPERIMENT = "1"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A sweep's database with a run, a deleted run, a logged model and a model version."""
    folder = tmp_path_factory.mktemp("original")
    client = connect(local_uri(folder))
    client.create_experiment("s", (folder / ARTIFACTS).as_uri(), manifest_tags({"name": "s"}))
    run, deleted = (client.create_run(EXPERIMENT, tags={"a": "b"}).info.run_id for _ in range(2))
    client.log_metric(run, "loss", 0.5)
    client.delete_run(deleted)
    model = client.create_logged_model(EXPERIMENT, "model", run)
    client.create_registered_model("films")
    client.create_model_version("films", model.artifact_location, run, model_id=model.model_id)
    return folder


@pytest.fixture
def moved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


@pytest.fixture
def use_version(monkeypatch):
    return lambda version: monkeypatch.setattr(
        mlflow_internals, "installed_version", lambda: version
    )


@pytest.fixture
def logged_warnings(monkeypatch):
    """The warnings of `follow_move`, however other tests have configured logging."""
    messages, logger = [], logging.getLogger(follow_move.__module__)
    monkeypatch.setattr(logger, "warning", lambda text, *values: messages.append(text % values))
    return messages


def artifact_paths(folder):
    client = connect(local_uri(folder))
    return [
        client.get_experiment(EXPERIMENT).artifact_location,
        client.search_runs([EXPERIMENT])[0].info.artifact_uri,
        client.search_logged_models([EXPERIMENT])[0].artifact_location,
        client.get_model_version_download_uri("films", "1"),
    ]


def execute(folder, statement):
    with closing(sqlite3.connect(folder / DATABASE)) as database, database:
        database.execute(statement)


def test_the_pinned_version_is_a_tested_one(use_version):
    constraints = (Path(__file__).parents[3] / "constraints.txt").read_text()
    use_version(re.search(r"^mlflow==(\S+)", constraints, re.MULTILINE)[1])
    assert mlflow_internals.is_tested_version()


def test_mlflow_without_package_metadata_counts_as_untested(monkeypatch):
    def missing(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", missing)
    assert not mlflow_internals.is_tested_version()


@pytest.mark.parametrize("version", [TESTED, UNTESTED])
def test_artifact_paths_follow_a_move(original, moved, use_version, logged_warnings, version):
    use_version(version)
    follow_move(moved)
    before = artifact_paths(original)
    assert all(path.startswith(original.as_uri()) for path in before)
    assert artifact_paths(moved) == [p.replace(original.as_uri(), moved.as_uri()) for p in before]
    assert logged_warnings == []


def test_a_changed_schema_gives_a_warning_and_no_partial_update(original, moved, logged_warnings):
    execute(moved, "ALTER TABLE model_versions RENAME COLUMN storage_location TO location")
    follow_move(moved)
    (warning,) = logged_warnings
    assert "no such column: storage_location" in warning and original.as_uri() in warning
    execute(moved, "ALTER TABLE model_versions RENAME COLUMN location TO storage_location")
    assert artifact_paths(moved) == artifact_paths(original)


def test_an_update_that_misses_paths_on_an_untested_version_gives_a_warning(
    moved, use_version, logged_warnings, monkeypatch
):
    use_version(UNTESTED)
    only_experiments = [("experiments", "artifact_location")]
    monkeypatch.setattr(mlflow_internals, "_ARTIFACT_PATH_COLUMNS", only_experiments)
    follow_move(moved)
    (warning,) = logged_warnings
    assert f"MLflow {UNTESTED}" in warning and "Move the folder back" in warning


def test_a_changed_schema_gives_no_warning_without_a_move(original, logged_warnings, monkeypatch):
    monkeypatch.setattr(mlflow_internals, "_OUTDATED_LOCATIONS", "SELECT ?, ? FROM missing")
    follow_move(original)
    assert logged_warnings == []


@pytest.mark.parametrize("content", [b"", b"not a database" * 100])
def test_an_empty_or_corrupt_database_is_left_alone(tmp_path, logged_warnings, content):
    (tmp_path / DATABASE).write_bytes(content)
    follow_move(tmp_path)
    assert ((tmp_path / DATABASE).read_bytes(), logged_warnings) == (content, [])
