"""The writer's own process, and the order in which MLflow gets results and curves."""

import threading

from analysis import load_runs
from analysis.tracking.records import RunRecord
from sweeps.tracking.mlflow_process import MlflowProcess
from sweeps.tracking.retry_queue import RetryQueue
from tests.support.faults import mlflow_runs
from tests.support.sweeps import build_sweep, open_sweep


def test_deferred_tasks_wait_for_all_others_and_the_latest_of_a_key_wins():
    done, may_connect = [], threading.Event()
    queue = RetryQueue("store", "sqlite:///x", may_connect.wait)
    queue.defer("a", lambda: done.append("old curve"))
    queue.send("a", lambda: done.append("result a"))
    queue.defer("a", lambda: done.append("curve"))
    queue.send("b", lambda: done.append("result b"))
    may_connect.set()
    assert queue.drain(60) and done == ["result a", "result b", "curve"]
    queue.close()


def test_a_killed_writer_is_replaced_and_none_outlives_its_input(tmp_path, tiny):
    out = build_sweep(tmp_path / "out", tiny, trials=1)
    expected = len(mlflow_runs(out)[1])
    (out / "mlflow.db").unlink()
    with open_sweep(out, tiny, writer=MlflowProcess, trials=1) as (_, _, sync):
        first = sync.mlflow.process
        first.kill()
        sync.finish()
        assert sync.mlflow.process is not first and not sync.unsynced_stores
        assert len(mlflow_runs(out)[1]) == expected
        sync.mlflow.process.stdin.close()
        assert sync.mlflow.process.wait(60) == 0
        sync.finish = lambda: None


def test_a_run_that_the_finished_sweep_did_without_leaves_mlflow(tmp_path, tiny):
    out = build_sweep(tmp_path / "out", tiny, trials=1)
    with open_sweep(out, tiny, trials=1) as (_, coordinator, sync):
        trial = coordinator.trials["uns-000"]
        sync.send_active_run(RunRecord("uns-000", "search", 7), trial)
        assert sync.to_mlflow.drain(60) and "running" in set(load_runs(out)["state"])
    assert set(load_runs(out)["state"]) == {"done"}
