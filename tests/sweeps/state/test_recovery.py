"""Checkpoints, interrupts and MLflow clean-up, which recovery relies on. No test starts Ray."""

import signal

import pytest
import torch

from fairneg.data import load_data
from fairneg.errors import InputError
from fairneg.training.trainer import Trainer
from sweeps.interrupts import interruptible, raise_if_asked
from sweeps.state.checkpoints import Checkpoints, shared_root
from tests.support.faults import mlflow_runs
from tests.support.sweeps import build_sweep, open_sweep


@pytest.fixture
def trainer(tiny):
    return Trainer(load_data(tiny), {"dim": 8, "ks": [5]})


@pytest.mark.parametrize("path", ["relative/folder", "nowhere://me:SECRET@place/folder"])
def test_a_storage_path_that_cannot_work_is_refused(path):
    with pytest.raises(InputError, match="storage_path: .*Give an absolute path") as caught:
        shared_root(path, "sweep")
    assert "SECRET" not in str(caught.value)


def test_a_bad_checkpoint_only_costs_a_restart(tmp_path, trainer):
    checkpoints = Checkpoints(shared_root(tmp_path.as_uri(), "my sweep"), 1)
    assert checkpoints.save("run", trainer) == []
    file = tmp_path / "my sweep" / "run.pt"
    state = torch.load(file)
    file.write_bytes(file.read_bytes()[:100])
    assert "unreadable" in checkpoints.restore("run", trainer)[0]
    torch.save(state | {"fairneg": "0.0"}, file)
    assert checkpoints.restore("run", trainer) == []
    torch.save(state | {"fairneg": "9.0", "version": state["version"] + 1}, file)
    assert "in the format of fairneg 9.0" in checkpoints.restore("run", trainer)[0]
    torch.save(state | {"method": {}}, file)
    with pytest.raises(KeyError):
        checkpoints.restore("run", trainer)
    assert checkpoints.restore("run", trainer) == []


def test_checkpoints_that_cannot_be_written_give_one_warning(tmp_path, trainer):
    (tmp_path / "file").touch()
    checkpoints = Checkpoints(str(tmp_path / "file" / "below"), 1)
    (warning,) = {*checkpoints.save("a", trainer), *checkpoints.save("b", trainer)}
    assert "could not be written" in warning


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_comes_once_and_cannot_be_swallowed(number):
    before, reached = signal.getsignal(number), []
    with pytest.raises(KeyboardInterrupt), interruptible():
        with pytest.raises(KeyboardInterrupt), interruptible():
            signal.raise_signal(number)
        signal.raise_signal(number)
        with pytest.raises(KeyboardInterrupt):
            raise_if_asked()
        reached.append("the end")
        raise ImportError("a library turns the interrupt into another error")
    assert reached and signal.getsignal(number) == before
    raise_if_asked()


def test_an_empty_duplicate_run_is_deleted_and_a_stop_leaves_nothing_running(tmp_path, tiny):
    out = build_sweep(tmp_path / "out", tiny, trials=1, confirm_seeds=0)
    client, runs = mlflow_runs(out)
    client.create_run(runs[0].info.experiment_id, 1, {"fairneg.key": "uns-000"})
    with open_sweep(out, tiny, trials=2, confirm_seeds=0) as (_, coordinator, sync):
        sync.finish()
        assert [r.info.run_id for r in mlflow_runs(out)[1]] == [r.info.run_id for r in runs]
        run = coordinator.next_run()
        sync.send_active_run(run, coordinator.trials[run.config])
        sync.update()
        sync.finish()
        sync.mlflow.call(sync.target, "mark_stopped")
    assert {run.info.status for run in mlflow_runs(out)[1]} == {"FINISHED", "KILLED"}


def test_a_checkpoint_from_another_engine_is_not_resumed(tmp_path, trainer):
    checkpoints = Checkpoints(str(tmp_path), 1)
    checkpoints.save("run", trainer)
    trainer.engine = "triton"
    assert "another kind of device" in checkpoints.restore("run", trainer)[0]
