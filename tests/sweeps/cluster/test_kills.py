"""Recovery from SIGKILL, on a real cluster with a real MLflow server and an S3 server."""

import pytest

from sweeps import read_status
from tests.support.clusters import loopback_cluster, wait_until
from tests.support.faults import audit, victim
from tests.support.servers import mlflow_server, s3_server

pytestmark = [pytest.mark.ray, pytest.mark.cluster]


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster({"cpus": 0}, {"cpus": 1}) as cluster:
        yield cluster


def first_run(runs):
    return next(run for run in runs if run.key == "steered-000.search.0")


def test_one_run_outlives_its_worker_its_node_its_driver_and_mlflow(tmp_path, tiny, cluster):
    shared = tmp_path / "shared"
    with (
        mlflow_server(tmp_path / "mlflow") as server,
        victim(
            *(tmp_path, tiny, "--address", cluster.address, "--tracking-uri", server.uri),
            env=cluster.env,
            storage_path=str(shared),
        ) as sweep,
    ):
        server.wait()
        sweep.hold(3)
        sweep.start()
        sweep.held_at(3).kill()

        sweep.held_at(4)
        cluster.nodes[-1].kill()
        cluster.add_node(cpus=1)

        sweep.kill_driver_at(5)
        assert read_status(sweep.out)["state"] == "interrupted"
        sweep.start()

        sweep.held_at(6)
        server.kill()
        sweep.held_at(2)  # In the next run, so the first ended while MLflow was down.
        assert [file.name for file in shared.glob("*/*")] == ["steered-000.search.1.pt"]
        sweep.until(lambda: "The sweep goes on, and catches up" in sweep.output, "the warning")
        server.start()
        server.wait()

        sweep.hold(None)
        assert sweep.wait() == 0, sweep.output
        runs = audit(sweep.out, 2, server.uri)
    assert first_run(runs).worker["resumed_at_epoch"] == 4
    assert not list(shared.iterdir())


def test_without_a_storage_path_a_run_restarts(tmp_path, tiny, cluster):
    with victim(tmp_path, tiny, "--address", cluster.address, env=cluster.env, trials=1) as sweep:
        sweep.hold(3)
        sweep.start()
        sweep.held_at(3).kill()
        sweep.hold(None)
        assert sweep.wait() == 0, sweep.output
    run = first_run(audit(sweep.out, 1))
    assert (run.attempts, run.worker["resumed_at_epoch"]) == (2, 0)


def test_a_sweep_outlives_its_head_and_its_bucket(tmp_path, tiny, cluster):
    with (
        s3_server(tmp_path) as s3,
        victim(
            tmp_path, tiny, "--address", cluster.address, env=cluster.env, storage_path=s3.uri
        ) as sweep,
    ):
        sweep.hold(3)
        sweep.start()
        sweep.held_at(3)
        assert s3.checkpoints() == ["steered-000.search.0.pt"]
        cluster.nodes[0].kill()
        assert sweep.wait() != 0
        wait_until(lambda: "fairneg sweep spec.yaml" in sweep.output, "the command that resumes")
        assert "head" in sweep.output

        cluster.replace({"cpus": 0}, {"cpus": 1})
        sweep.hold(8)
        sweep.start()
        sweep.held_at(8)
        s3.kill()
        sweep.held_at(2)  # In the next run, so the first ended while the bucket was down.
        s3.start()
        sweep.hold(None)
        assert sweep.wait() == 0, sweep.output
        assert not s3.checkpoints()
    assert "A checkpoint could not be written" in " ".join(sweep.output.split())
    assert "s3cret" not in sweep.output + (sweep.out / "sweep.json").read_text()
    assert first_run(audit(sweep.out, 2)).worker["resumed_at_epoch"] == 2
