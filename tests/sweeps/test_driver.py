"""Two real sweeps, which differ in their test split and their concurrency."""

import ipaddress
import json
import subprocess
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest

from analysis import load_runs, read_front
from analysis.tracking.records import RecordStore, RunRecord
from sweeps import plan_sweep, read_status
from sweeps.execution import sweep_driver
from sweeps.state import folder as sweep_folder
from tests.support.faults import optuna_trials
from tests.support.sweeps import COMMAND, DIVERGING, TINY_SPEC, fairneg, tiny_data, write_spec

pytestmark = pytest.mark.ray

METHODS = {"fairneg": {"beta": {"low": 0.1, "high": 0.9}}, "wild": DIVERGING}
TRIALS = 14  # The sampler needs 4 startup results, which a window of 3 gives from trial 6 on.
BASE = TINY_SPEC["base"] | {"epochs": 10, "lr": 0.05}


def watched_sweep(folder, data, *more):
    """Run the command, recording its processes, listening addresses and reported states."""
    spec = write_spec(folder / "spec.yaml", trials=TRIALS, methods=METHODS, base=BASE)
    arguments = ["sweep", spec, "--data", data, "--out", folder / "out", *more]
    seen = SimpleNamespace(out=folder / "out", arguments=arguments)
    seen.processes, seen.listening, seen.states = set(), set(), set()
    with (folder / "stdout").open("w") as out, (folder / "stderr").open("w") as err:
        driver = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=out, stderr=err)
    try:
        deadline = time.monotonic() + 400
        while driver.poll() is None and time.monotonic() < deadline:
            with suppress(psutil.Error):
                top = psutil.Process(driver.pid)
                seen.processes |= {top, *top.children(recursive=True)}
            for process in seen.processes:
                with suppress(psutil.Error):
                    sockets = process.net_connections()
                    seen.listening |= {s.laddr.ip for s in sockets if s.status == "LISTEN"}
            if (seen.out / "status.json").exists():
                seen.states.add(read_status(seen.out)["state"])
            time.sleep(0.5)
    finally:
        driver.terminate()
    seen.stdout, seen.stderr = ((folder / name).read_text() for name in ("stdout", "stderr"))
    assert driver.wait() == 0, seen.stderr
    return seen


@pytest.fixture(scope="module")
def first(tmp_path_factory, tiny):
    folder = tmp_path_factory.mktemp("first")
    return watched_sweep(folder, tiny, "--json", "--set", "resources.concurrency=2")


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second")
    data = tiny_data(folder / "tiny", other_test=True)
    return watched_sweep(folder, data, "--set", "resources.concurrency=1")


def untimed(history):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in history]


@pytest.mark.slow
def test_the_test_split_changes_nothing_but_test_metrics(first, second):
    one, other = RecordStore(first.out), RecordStore(second.out)
    assert one.configs() == other.configs()
    for a, b in zip(one.runs(), other.runs(), strict=True):
        assert (a.key, a.valid, a.best_epoch) == (b.key, b.valid, b.best_epoch)
        assert untimed(a.history) == untimed(b.history)
        assert (a.test != b.test) == (a.stage == "confirm")


def test_only_confirm_runs_have_test_metrics_and_their_seeds_are_fresh(first):
    runs = load_runs(first.out)
    confirm = runs["stage"] == "confirm"
    assert confirm.any() and (runs["test_ndcg_at_5"].notna() == confirm).all()
    assert not set(runs[confirm]["seed"]) & set(runs[~confirm]["seed"])


@pytest.mark.parametrize("stage", ["search", "confirm"])
def test_a_run_equals_the_train_command(first, tiny, stage):
    records = RecordStore(first.out)
    run = [r for r in records.runs() if r.stage == stage and r.state == "done"][-1]
    (config,) = (c for c in records.configs() if c.id == run.config)
    flags = [f"--set={key}={value}" for key, value in config.params.items()]
    reference = json.loads(
        fairneg("train", "--data", tiny, *flags, "--seed", run.seed, "--json").stdout
    )
    assert (reference["valid"], reference["best_epoch"]) == (run.valid, run.best_epoch)
    assert untimed(reference["history"]) == untimed(run.history)
    assert run.test == (reference["test"] if stage == "confirm" else None)


def test_json_is_the_status_and_a_divergence_is_named(first):
    status, runs = json.loads(first.stdout), list(RecordStore(first.out).runs())
    assert status == json.loads(fairneg("status", first.out, "--json").stdout)
    assert status["state"] == "finished" and "running" in first.states
    counts = status["configs"]
    assert (counts["done"] + counts["pruned"], counts["failed"], counts["running"]) == (
        TRIALS,
        1,
        0,
    )
    assert (status["runs"], status["epochs"]) == (len(runs), sum(len(r.history) for r in runs))
    assert "wild-000 failed on search seed 0: uns diverged" in first.stderr
    assert "Traceback" not in first.stderr


@pytest.mark.slow
def test_the_final_output_shows_the_pick_and_the_next_commands(second):
    for words in ("> fairneg-0", "±", "failed; `fairneg status`", f"fairneg ui {second.out}"):
        assert words in second.stdout
    assert len(second.stdout.splitlines()) <= 24


def test_a_finished_sweep_runs_nothing_again(first):
    before = list(RecordStore(first.out).runs())
    assert json.loads(fairneg(*first.arguments).stdout)["state"] == "finished"
    assert list(RecordStore(first.out).runs()) == before


def test_ray_listens_on_loopback_and_leaves_no_process(first):
    assert first.listening and len(first.processes) > 3
    for address in first.listening:
        assert ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback
    alive = psutil.wait_procs(first.processes, timeout=5)[1]
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]


def test_pruned_configs_stop_at_a_rung_are_told_to_optuna_and_are_on_no_front(first):
    runs = [run for run in RecordStore(first.out).runs() if run.state == "pruned"]
    assert runs and all(run.epochs == len(run.history) in (6, 9) for run in runs)
    trials = optuna_trials(first.out, None, "fairneg")
    pruned = {trial.user_attrs["config"] for trial in trials if trial.state.name == "PRUNED"}
    assert pruned >= {run.config for run in runs}
    assert len(pruned) == read_status(first.out)["configs"]["pruned"]
    assert not pruned & {summary["id"] for summary in read_front(first.out)["configs"]}


@pytest.mark.parametrize("is_new", [True, False])
def test_only_a_new_sweep_prunes_with_max_batches(tmp_path, tiny, monkeypatch, is_new):
    monkeypatch.setattr(sweep_driver, "StoreSync", lambda *_: None)
    plan = plan_sweep(TINY_SPEC, data=tiny, out=tmp_path / "out")
    manifest = sweep_folder.new_manifest(plan.out, plan.spec, plan.arms, plan.data)
    if not is_new:
        del manifest["train_interactions"]
    sweep = sweep_driver.SweepDriver(plan, manifest, None, None, "", None)
    search = sweep.coordinator.searches["uns"]
    config, progress = search.next_config((search.arm.start, {})), set()
    for limit in (None, 1):
        config.settings.update(batch_size=16, max_batches=limit)
        progress.add(search.curves_of(RunRecord("a", "search", 0), config)[0].progress_per_epoch)
    assert len(progress) == (2 if is_new else 1)
