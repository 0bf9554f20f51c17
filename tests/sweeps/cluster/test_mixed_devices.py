"""`gpus: auto` on real Ray nodes, with a GPU that is unusable, slow, fast or lost."""

import subprocess
from collections import Counter

import pytest

from analysis.tracking.records import RecordStore
from tests.support.clusters import loopback_cluster, wait_until
from tests.support.stand_in_gpu import epochs_slept, most_at_once, stand_in_spec
from tests.support.sweeps import COMMAND, fairneg

pytestmark = [pytest.mark.ray, pytest.mark.cluster]


@pytest.fixture(scope="module")
def node():
    with loopback_cluster({"cpus": 12, "gpus": 1}) as cluster:
        yield cluster


@pytest.mark.parametrize("gpu", [None, 1.0, 0.1], ids=["unusable", "slow", "fast"])
def test_all_twelve_cores_run_and_the_gpu_only_if_it_is_faster(node, tiny, tmp_path, gpu):
    spec = stand_in_spec(tmp_path, tiny, cpu=0.25, gpu=gpu, runs=36, epochs=20, together=12)
    out = tmp_path / "out"
    done = fairneg("sweep", spec, "--out", out, "--address", node.address, env=node.env)
    assert done.returncode == 0, done.stderr
    epochs = epochs_slept(tmp_path)
    assert most_at_once(epochs) == 12
    assert len(list((tmp_path / "notes").iterdir())) == 12  # No worker had to be replaced.
    assert Counter(run.state for run in RecordStore(out).runs()) == {"done": 36}
    on_gpu = sum(epoch.device == "cuda" for epoch in epochs)
    if gpu is None:
        assert on_gpu == 0 and done.stderr.count("is a build without CUDA") == 1
    elif gpu > 0.25:
        assert 0 < on_gpu < 20  # The run that timed it moved to its core.
    else:
        assert len(epochs) / 2 < on_gpu < len(epochs)
        assert most_at_once([epoch for epoch in epochs if epoch.device == "cuda"]) == 8


def test_runs_that_wait_for_a_lost_gpu_go_to_the_cpus(tiny, tmp_path):
    spec = stand_in_spec(tmp_path, tiny, cpu=0.3, gpu=0.01, runs=12, epochs=100)
    with loopback_cluster({"cpus": 1}, {"cpus": 1, "gpus": 1}) as cluster:
        command = [*COMMAND, "sweep", spec, "--out", tmp_path / "out", "--address", cluster.address]
        with subprocess.Popen(command, env=cluster.env, stderr=subprocess.PIPE, text=True) as sweep:
            wait_until(lambda: len(list(RecordStore(tmp_path / "out").runs())) >= 10, "10 runs")
            cluster.nodes.pop().kill()
            _, errors = sweep.communicate(timeout=280)
    assert sweep.returncode == 0, errors
    assert Counter(run.state for run in RecordStore(tmp_path / "out").runs()) == {"done": 12}
    assert max(epochs_slept(tmp_path), key=lambda epoch: epoch.ended).device == "cpu"
