"""The release's sweeps resume and grow, and their spec gives the same numbers afresh."""

import shutil

import optuna
import pytest
import torch

import analysis
from tests.release.arithmetic import assert_same_runs, rounds_as_recorded
from tests.release.commands import json_of, json_of_child
from tests.release.stored import V1, read_json, record_bytes, records, unpack

pytestmark = pytest.mark.ray

# The first trial of a method whose proposal depends on results.
FIRST_MODELLED = 6


def is_same_point(config, record):
    return config["params"].items() >= record["params"].items()


def assert_same_search(sweep, recorded, last_certain):
    """Compare a sweep with the records in the folder `recorded`.

    With other rounding, new results can steer the search elsewhere. Trials up to the number
    `last_certain` see none, so they are proposed alike on every machine.
    """
    configs, runs = records(sweep, "configs"), records(sweep, "runs")
    old_configs, old_runs = records(recorded, "configs"), records(recorded, "runs")
    moved = {name for name, old in old_configs.items() if not is_same_point(configs[name], old)}
    assert not {name for name in moved if configs[name]["number"] <= last_certain}
    if rounds_as_recorded():
        assert not moved
        assert {name: runs[name]["state"] for name in old_runs if name in runs} == {
            name: run["state"] for name, run in old_runs.items()
        }
    pairs = [(runs[name], run) for name, run in old_runs.items() if name in runs]
    for method in {run["config"].rpartition("-")[0] for run in old_runs.values()}:
        own = [(new, old) for new, old in pairs if old["config"].startswith(f"{method}-")]
        assert_same_runs([(new, old) for new, old in own if old["config"] not in moved])


def assert_stores_hold_each_record_once(sweep):
    stored, runs = records(sweep, "runs"), analysis.load_runs(sweep)
    names = [f"{run.config}.{run.stage}.{run.seed}" for run in runs.itertuples()]
    assert sorted(zip(names, runs["state"], strict=True)) == sorted(
        (name, run["state"]) for name, run in stored.items()
    )
    assert len(analysis.load_curves(sweep, runs, ["loss"])) == sum(
        run["epochs"] for run in stored.values()
    )
    storage = optuna.storages.RDBStorage(f"sqlite:///{sweep / 'optuna.db'}")
    studies = (
        optuna.load_study(study_name=n, storage=storage)
        for n in optuna.get_all_study_names(storage)
    )
    tried = [trial.user_attrs["config"] for study in studies for trial in study.trials]
    storage.engine.dispose()
    assert sorted(tried) == sorted(records(sweep, "configs"))


def assert_ends_as_recorded(sweep, status, finished, answers):
    assert status["state"] == "finished" and not status["failures"] and not status["behind"]
    assert records(sweep, "configs").keys() == records(finished, "configs").keys()
    if rounds_as_recorded():
        assert records(sweep, "runs").keys() == records(finished, "runs").keys()
        assert json_of("pick", sweep)["id"] == answers["pick"]["id"]
    assert_stores_hold_each_record_once(sweep)


def test_the_same_spec_and_seed_give_the_recorded_sweep(finished, answers, tmp_path):
    unpack("data", tmp_path)
    for name in ("spec.yaml", "released_plugin.py"):
        shutil.copy(V1 / name, tmp_path)
    status = json_of_child("sweep", "spec.yaml", "--out", "fresh")
    assert_same_search(tmp_path / "fresh", finished, last_certain=FIRST_MODELLED - 1)
    assert_ends_as_recorded(tmp_path / "fresh", status, finished, answers)


def test_the_finished_sweep_grows_and_keeps_its_runs(finished, tmp_path):
    before, run_ids = record_bytes(finished), set(analysis.load_runs(finished)["run_id"])
    status = json_of_child("sweep", finished / "spec.yaml", "--set", "trials=9")
    assert status["state"] == "finished" and not status["failures"] and not status["behind"]
    assert before.items() < record_bytes(finished).items()
    assert run_ids < set(analysis.load_runs(finished)["run_id"])
    # The new trials see stored results only.
    assert_same_search(finished, unpack("extension", tmp_path), last_certain=8)
    assert_stores_hold_each_record_once(finished)
    exported = json_of("export", finished, "--config", "uns-008", "--out", "model")
    assert exported["origin"]["matches_sweep"]


def test_the_interrupted_sweep_continues_from_its_checkpoint(finished, answers, tmp_path):
    sweep = unpack("interrupted", tmp_path)
    assert json_of("status", sweep)["state"] == "interrupted"
    before = record_bytes(sweep)
    (checkpoint,) = sweep.glob("checkpoints/*.pt")
    done = torch.load(checkpoint, weights_only=True)["history"]
    status = json_of_child("sweep", sweep / "spec.yaml", "--set", "checkpoint_seconds=60")
    resumed = read_json(sweep / "runs" / f"{checkpoint.stem}.json")
    # The rows hold durations, which a restart would not repeat.
    assert 0 < len(done) < resumed["epochs"] and resumed["history"][: len(done)] == done
    assert_same_runs([(resumed, records(finished, "runs")[checkpoint.stem])])
    assert before.items() < record_bytes(sweep).items() and not checkpoint.exists()
    assert_same_search(sweep, finished, last_certain=FIRST_MODELLED - 1)
    assert_ends_as_recorded(sweep, status, finished, answers)
