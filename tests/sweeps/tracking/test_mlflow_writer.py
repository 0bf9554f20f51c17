"""What reaches MLflow, on real SQLite, and what the commands read back."""

import json
import shutil
from statistics import mean, stdev
from types import SimpleNamespace

import pytest

from analysis import load_runs, read_front, write_report
from analysis.tracking.client import connect
from analysis.tracking.records import RecordStore
from analysis.tracking.sweep_format import SWEEP_FORMAT
from analysis.tracking.uris import local_uri
from fairneg.data import load_data
from fairneg.errors import FairNegError
from sweeps.cli.front import print_front
from sweeps.execution.active_sweep import ActiveSweep
from sweeps.execution.dispatcher import Dispatcher
from sweeps.execution.worker import Report
from tests.support.sweeps import (
    DIVERGING,
    TINY_SPEC,
    build_sweep,
    fairneg,
    open_sweep,
    undominated,
)

METHODS = TINY_SPEC["methods"] | {"wild": DIVERGING}


@pytest.fixture(scope="module")
def built(tmp_path_factory, tiny):
    return build_sweep(tmp_path_factory.mktemp("built") / "a 100% sweep?", tiny, methods=METHODS)


def mlflow_runs(folder):
    client = connect(local_uri(folder))
    experiment = client.get_experiment_by_name(SWEEP_FORMAT.read(folder)["name"])
    return client, client.search_runs([experiment.experiment_id])


def curve(client, run_id, key):
    return sorted((m.step, m.value) for m in client.get_metric_history(run_id, key))


def test_a_run_per_config_and_a_child_per_seed_also_after_a_resume(built, tiny):
    build_sweep(built, tiny, methods=METHODS)
    client, runs = mlflow_runs(built)
    named, records = {run.info.run_name: run for run in runs}, RecordStore(built)
    assert len(runs) == len(named) == len(records.configs()) + len(list(records.runs()))
    settings = {config.id: config.settings for config in records.configs()}
    for run in records.runs():
        child = named[f"{run.config} {run.stage} {run.seed}"]
        assert child.data.tags["mlflow.parentRunId"] == named[run.config].info.run_id
        assert child.info.status == {"done": "FINISHED", "failed": "FAILED"}[run.state]
        assert child.data.params["l2"] == str(settings[run.config]["l2"])
        assert child.data.params["seed"] == str(run.seed)
        assert child.data.params["data_fingerprint"] == load_data(tiny).fingerprint
        assert {"version.fairneg", "version.torch", "version.ray"} <= child.data.tags.keys()
        assert ("test_ndcg_at_5" in child.data.metrics) == (run.stage == "confirm")
        for key in ("loss", "ndcg_at_5", *["p/g0"] * run.config.startswith("fairneg")):
            expected = [(row["epoch"], row[key]) for row in run.history]
            assert curve(client, child.info.run_id, key) == expected


def test_the_front_equals_one_worked_out_from_the_run_files(built):
    front = json.loads(fairneg("front", built, "--json").stdout)
    runs = list(RecordStore(built).runs())
    configs = front["configs"]
    assert len(configs) == 6
    for config in configs:
        for split, stage in (("valid", "search"), ("test", "confirm")):
            own = [r for r in runs if (r.config, r.stage) == (config["id"], stage)]
            values = [vars(run)[split]["ndcg_at_5"] for run in own]
            if values:
                assert config[split]["ndcg_at_5"] == pytest.approx(mean(values))
                assert config[f"{split}_std"]["ndcg_at_5"] == pytest.approx(stdev(values))
            else:
                assert config[split] is None
    best = undominated(
        (-config["valid"]["ndcg_at_5"], config["valid"]["recall_disp_at_5"]) for config in configs
    )
    assert [config["on_front"] for config in configs] == best
    tags = {run.info.run_name: run.data.tags for run in mlflow_runs(built)[1]}
    assert [tags[config["id"]]["on_front"] == "true" for config in configs] == best
    assert [(f["config"], f["seed"]) for f in front["failed"]] == [("wild-000", 0), ("wild-000", 1)]


def test_a_moved_folder_rebuilds_a_lost_database(built, tmp_path):
    moved = shutil.copytree(built, tmp_path / "moved")
    assert read_front(moved) == read_front(built)
    (moved / "mlflow.db").unlink()
    name = SWEEP_FORMAT.read(moved)["name"]
    with pytest.raises(FairNegError, match="rebuilds it"):
        read_front(name, local_uri(moved))
    build_sweep(moved, moved / "data", methods=METHODS)
    assert read_front(name, local_uri(moved)) == read_front(built)


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({"seeds": 1, "confirm_seeds": 0, "trials": 1, "objectives": ["ndcg_at_5"]}, 2),
        ({"methods": {"wild": DIVERGING}, "space": {}}, 0),
    ],
)
def test_a_front_without_spread_test_values_or_survivors(tmp_path, tiny, capsys, changes, count):
    front = read_front(build_sweep(tmp_path / "out", tiny, **changes))
    json.dumps(front, allow_nan=False)
    assert [(config["test"], config["valid_std"]) for config in front["configs"]] == [
        (None, None)
    ] * count
    print_front(front)
    assert capsys.readouterr().out.startswith(f"{count} configs on")


def dispatcher_for(coordinator, sync, warnings):
    allocator = SimpleNamespace(
        slots=1, request={"CPU": 1}, gpu_share=None, barred_gpus=(), larger=lambda request: None
    )
    return Dispatcher([ActiveSweep(coordinator, sync)], allocator, warnings.append, lambda _: None)


def rows(*epochs):
    return [{"epoch": epoch, "seconds": 0.1, "loss": 1 / epoch} for epoch in epochs]


def test_curves_grow_while_a_run_is_live_and_a_retry_repeats_no_epoch(tmp_path, tiny):
    out = tmp_path / "out"
    with open_sweep(out, tiny) as (_, coordinator, sync):
        sync.finish()
        assert read_front(out)["configs"] == []
        dispatcher = dispatcher_for(coordinator, sync, [])
        job = dispatcher.start("a")
        assert dispatcher.start("no room") is None
        dispatcher.receive("a", Report(rows(1, 2)))
        sync.finish()
        (live,) = load_runs(out).itertuples()
        client = mlflow_runs(out)[0]
        assert (live.state, live.epochs) == ("running", 2)
        assert curve(client, live.run_id, "loss") == [(1, 1), (2, 0.5)]
        assert read_front(out)["configs"] == []

        dispatcher.receive("a", Report(error="ValueError: once"))
        assert dispatcher.start("b") == job
        result = {"best_epoch": 3, "valid": {"ndcg_at_5": 0.5, "recall_disp_at_5": 0.1}}
        dispatcher.receive("b", Report(rows(*range(1, 701)), result=result))
    assert curve(client, live.run_id, "loss") == [(n, 1 / n) for n in range(1, 701)]
    assert client.get_run(live.run_id).data.tags["attempts"] == "2"


@pytest.mark.parametrize(("error_kind", "stops"), [("diverged", False), ("input", True)])
def test_first_runs_with_the_same_error_stop_the_sweep_unless_they_diverge(
    tmp_path, tiny, error_kind, stops
):
    with open_sweep(tmp_path / "out", tiny) as (_, coordinator, sync):
        dispatcher = dispatcher_for(coordinator, sync, warnings := [])
        for trial in "abcd":
            dispatcher.start(trial)
            dispatcher.receive(trial, Report(error="no good", error_kind=error_kind))
        assert warnings[0] == "uns-000 failed on search seed 0: no good"
        assert (dispatcher.sweeps[0].error is not None) == stops
        kinds = [run.error_kind for run in coordinator.records.runs()]
        assert kinds == ([] if stops else ["diverged"] * 4)


def test_a_failed_run_that_is_run_again_keeps_nothing_of_the_failure(tmp_path, tiny):
    out, small = tmp_path / "out", {"trials": 1, "seeds": 1, "confirm_seeds": 0}
    with open_sweep(out, tiny, **small) as (_, coordinator, sync):
        dispatcher = dispatcher_for(coordinator, sync, [])
        key = dispatcher.start("a")["key"]
        dispatcher.receive("a", Report(rows(1, 2), error="no good", error_kind="input"))
    RecordStore(out).forget_run(key)
    runs = load_runs(build_sweep(out, tiny, **small))
    assert list(runs["state"]) == ["done", "done"] and runs["error"].isna().all()
    expected = [(row["epoch"], row["loss"]) for row in RecordStore(out).run(key).history]
    assert curve(mlflow_runs(out)[0], runs["run_id"].iloc[-1], "loss") == expected


def test_every_run_has_the_data_set_and_the_users_own_description_stays(built):
    client, runs = mlflow_runs(built)
    experiment = runs[0].info.experiment_id
    digests = {tuple(i.dataset.digest for i in run.inputs.dataset_inputs) for run in runs}
    assert digests == {(SWEEP_FORMAT.read(built)["data"]["fingerprint"],)}
    client.set_experiment_tag(experiment, "mlflow.note.content", "Mine")
    write_report(built, figures=False)
    assert client.get_experiment(experiment).tags["mlflow.note.content"] == "Mine"
    client.delete_experiment_tag(experiment, "mlflow.note.content")


def test_a_run_that_moves_to_another_device_keeps_only_its_new_curve(tiny, tmp_path):
    with open_sweep(tmp_path / "out", tiny) as (_, coordinator, sync):
        run = coordinator.next_run()
        for device, loss in (("cpu", 1.0), ("cuda:0", 2.0)):
            run.worker = {"engine": "torch", "device": device}
            run.history = [{"epoch": 1, "seconds": 0.1, "loss": loss}]
            sync.send_active_run(run, coordinator.trials[run.config])
            sync.to_mlflow.drain(30)
    client, runs = mlflow_runs(tmp_path / "out")
    (logged,) = [each for each in runs if each.data.tags["level"] == "seed"]
    assert curve(client, logged.info.run_id, "loss") == [(1, 2.0)]
