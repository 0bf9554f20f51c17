"""Sweeps on two hosts: without a shared folder, under Ray's autoscaler, and under Slurm."""

import json
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.clusters import RAY, private_environment, wait_until
from tests.support.faults import audit, victim
from tests.support.hosts import ADDRESSES, two_hosts

pytestmark = [pytest.mark.ray, pytest.mark.cluster]

SLURM_SCRIPT = Path(__file__).parents[3] / "deploy" / "slurm.sh"
SLURM_CONFIG = """\
ClusterName=test
SlurmctldHost=first
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
NodeName=first,second CPUs=1
PartitionName=all Nodes=ALL Default=YES
"""
# By its module, since Ray's wheel lacks the defaults that its type `fake_multinode` reads.
FAKE_PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
HEAD, STARTED = f"{ADDRESSES['first']}:6379", "This command will now block"
NODE = (RAY, "start", "--block", "--object-store-memory=100000000")


@pytest.fixture
def short_folder():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory(prefix="hosts-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)
        for pattern in ("*.log", "ray/session_latest/logs/monitor.*"):  # Shown if the test fails.
            for log in Path(folder).glob(pattern):
                print(log.name, log.read_text()[-3000:], sep="\n")


@pytest.fixture
def env(short_folder):
    across_hosts = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1", "RAY_TMPDIR": str(short_folder)}
    return private_environment(short_folder) | across_hosts


def start_node(host, env, *options):
    log = host.start(*NODE, *options, env=env)
    wait_until(lambda: STARTED in log.read_text() or host.started[-1].poll(), "a node")
    assert STARTED in log.read_text(), log.read_text()


def start_head(host, env, *options):
    start_node(host, env, "--head", "--num-cpus=0", "--include-dashboard=false", *options)


def test_a_worker_needs_none_of_the_drivers_folders(tmp_path, tiny, short_folder, env):
    with (
        two_hosts(short_folder) as (first, second),
        victim(tmp_path, tiny, "--address", HEAD, env=env) as sweep,
    ):
        for folder in (tmp_path, tiny, short_folder):
            second.run("mount", "-t", "tmpfs", "tmpfs", folder)
        second.run("mkdir", sweep.controls)
        start_head(first, env)
        start_node(second, env, f"--address={HEAD}", "--num-cpus=1")
        sweep.start(prefix=first.prefix(tmp_path))
        assert sweep.wait() == 0, sweep.output
        assert second.run("ls", tmp_path, tiny).split().count("out") == 0
    assert {run.worker["host"] for run in audit(sweep.out, 2)} == {"second"}


def test_the_autoscaler_grows_a_cluster_from_no_workers(tmp_path, tiny, short_folder, env):
    head_id = "f" * 51 + "00000"
    worker = {"resources": {"CPU": 1, "object_store_memory": 10**8}, "max_workers": 2}
    config = {
        "cluster_name": "test",
        "max_workers": 2,
        "auth": {},
        "provider": {
            "type": "external",
            "module": FAKE_PROVIDER,
            "gcs_address": HEAD,
            "launch_multiple": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": worker | {"node_config": {}, "min_workers": 0},
        },
    }
    config |= {f"{node}setup_commands": [] for node in ("", "head_", "worker_")}
    config |= {"cluster_synced_files": [], "file_mounts": {}, "worker_start_ray_commands": []}
    config["provider"] |= {"disable_node_updaters": True, "disable_launch_config_check": True}
    (short_folder / "autoscaler.yaml").write_text(json.dumps(config))
    autoscaler = {"RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "1"}
    autoscaler |= {"RAY_CLOUD_INSTANCE_ID": head_id, "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head_id}
    autoscaler |= {"AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_NODE_TYPE_NAME": "ray.head.default"}
    with (
        two_hosts(short_folder) as (first, _),
        victim(tmp_path, tiny, "--address", HEAD, env=env, resources={}) as sweep,
    ):
        start_head(first, env | autoscaler, f"--autoscaling-config={short_folder}/autoscaler.yaml")
        sweep.hold(2)
        sweep.start(prefix=first.prefix(tmp_path))
        sweep.until(lambda: len(list(sweep.controls.glob("held-2-*"))) == 2, "two runs at once")
        sweep.hold(None)
        assert sweep.wait() == 0, sweep.output
    assert "Waiting for the autoscaler" in " ".join(sweep.output.split())
    audit(sweep.out, 2)


@pytest.mark.skipif(not shutil.which("slurmctld"), reason="needs Slurm")
def test_a_slurm_job_passes_its_time_limit_is_requeued_and_finishes(
    tmp_path, tiny, short_folder, env
):
    (short_folder / "slurm.conf").write_text(SLURM_CONFIG.format(folder=short_folder))
    (short_folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    env |= {"SLURM_CONF": str(short_folder / "slurm.conf")}
    options = {"storage_path": str(tmp_path / "shared"), "resources": {}}
    with two_hosts(short_folder) as hosts, victim(tmp_path, tiny, **options) as sweep:
        first, output = hosts[0], tmp_path / "job.log"
        first.start("slurmctld", "-D", env=env)
        for host in hosts:
            host.start("slurmd", "-D", env=env)
        wait_until(lambda: "idle" in first.run("sinfo", env=env, check=False), "Slurm")
        sweep.hold(4)
        first.run(
            *("sbatch", "--cpus-per-task=1", "--gpus-per-node=0", f"--output={output}"),
            *("--time=2", "--signal=B:USR1@15", SLURM_SCRIPT, *sweep.arguments[1:]),
            env=env,
            directory=tmp_path,
        )

        def job():
            text = first.run("scontrol", "show", "job", "1", env=env)
            assert not any(f"JobState={end}" in text for end in ("FAILED", "TIMEOUT")), (
                output.read_text()
            )
            return text.split()

        wait_until(lambda: "Restarts=1" in job(), "the requeue")
        sweep.hold(None)
        wait_until(lambda: "JobState=COMPLETED" in job(), "the job's end", seconds=400)
    runs = audit(sweep.out, 2)
    assert any(run.worker["resumed_at_epoch"] == 3 for run in runs)
    assert "Resuming" in output.read_text()
