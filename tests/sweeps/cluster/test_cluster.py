"""Sweeps on a real cluster: a head without CPUs, and two nodes with two logical GPUs each."""

import json
import subprocess
from collections import defaultdict

import pytest

from analysis.tracking.records import RecordStore
from tests.support.clusters import RAY, loopback_cluster, wait_until
from tests.support.ports import refusing_port
from tests.support.sweeps import COMMAND, TINY_SPEC, fairneg, tiny_data, write_spec

pytestmark = [pytest.mark.ray, pytest.mark.cluster]

# With `together`, runs hold their device until that many have begun, so they really overlap.
WATCHED = """
import json, os, time, uuid
from pathlib import Path
import ray, torch
from fairneg import BprMethod, TrainConfig

class Settings(TrainConfig):
    notes: str = ""
    together: int = 0
    needs: float = 0

class Watched(BprMethod):
    Config = Settings

    def train_epoch(self, epoch, seed):
        config, context, began = self.config, ray.get_runtime_context(), time.time()
        held = context.get_assigned_resources()
        if sum(amount for name, amount in held.items() if name == "GPU") < config.needs:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        note = Path(config.notes, uuid.uuid4().hex)
        note.touch()
        while len(os.listdir(config.notes)) < config.together and time.time() < began + 150:
            time.sleep(0.05)
        losses = super().train_epoch(epoch, seed)
        device = [context.get_node_id(), os.environ.get("CUDA_VISIBLE_DEVICES")]
        note.write_text(json.dumps([device, began, time.time()]))
        return losses
"""
# Stands in for two working GPUs. What is placed on them trains on the CPU.
TWO_GIB_DEVICES = """
import fairneg.engines.devices, fairneg.training.trainer
devices = [{"name": "Fake", "memory": 2**31}] * 2
fairneg.engines.devices.survey_gpus = lambda: {"devices": devices, "gpu_problem": None}
fairneg.training.trainer.choose_device = lambda config: torch.device("cpu")
"""
NODE = {"cpus": 6, "gpus": 2}  # CPUs for 3 runs per GPU, so only the GPU fraction limits them.


@pytest.fixture(scope="module")
def cluster():
    with loopback_cluster({"cpus": 0}, NODE, NODE, dashboard=True) as started:
        yield started


def watched_spec(folder, data, seeds, source=WATCHED, resources=None, **settings):
    (folder / "watched.py").write_text(source)
    (folder / "notes").mkdir()
    base = TINY_SPEC["base"] | {"epochs": 1, "engine": "torch"}
    return write_spec(
        folder / "spec.yaml",
        **{"data": str(data), "trials": 1, "seeds": seeds, "confirm_seeds": 1, "base": base},
        space={},
        resources=resources or {},
        methods={"watched:Watched": {"notes": str(folder / "notes"), **settings}},
    )


def spans_by_device(folder):
    spans = defaultdict(list)
    for note in (folder / "notes").iterdir():
        device, *span = json.loads(note.read_text())
        spans[tuple(device)].append(span)
    return spans


def max_concurrent(spans):
    return max(sum(start <= moment < end for start, end in spans) for moment, _ in spans)


def test_overlap_is_counted():
    assert max_concurrent([(0, 5), (1, 3), (2, 4), (6, 7)]) == 3
    assert max_concurrent([(0, 1), (1, 2)]) == 1


def test_half_gpu_runs_fill_all_four_devices_and_no_more(cluster, tiny, tmp_path):
    spec = watched_spec(tmp_path, tiny, 10, resources={"gpus": 0.5}, together=8)
    out = tmp_path / "out"
    done = fairneg("sweep", spec, "--out", out, "--address", cluster.address, env=cluster.env)
    assert done.returncode == 0, done.stderr
    spans = spans_by_device(tmp_path)
    nodes = {node for node, _ in spans}
    assert len(nodes) == 2
    assert set(spans) == {(node, gpu) for node in nodes for gpu in "01"}
    assert [max_concurrent(each) for each in spans.values()] == [2, 2, 2, 2]
    assert sum(map(len, spans.values())) == 11
    assert done.stderr.count("was given a GPU that torch cannot use") == 1


def test_a_submitted_job_packs_by_memory_and_retries_with_more(cluster, tmp_path):
    job, out = tmp_path / "job", tmp_path / "out"
    job.mkdir()
    watched_spec(job, tiny_data(job / "data").name, 1, WATCHED + TWO_GIB_DEVICES, needs=1)
    submit = [RAY, "job", "submit", "--address", cluster.dashboard, "--working-dir", job, "--"]
    command = [*submit, "fairneg", "sweep", "spec.yaml", "--out", out]
    done = subprocess.run(command, env=cluster.env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "A run on a GPU gets 0.5 of it" in done.stdout
    assert "the smallest GPU has 2.0 GiB" in done.stdout
    assert "ran out of GPU memory; retrying with 1 GPU" in done.stdout
    assert [run.state for run in RecordStore(out).runs()] == ["done", "done"]
    assert max(run.attempts for run in RecordStore(out).runs()) == 2


def test_a_package_that_only_the_driver_has_stops_the_sweep_before_any_run(cluster, tiny, tmp_path):
    (tmp_path / "only_here.py").touch()
    spec = watched_spec(tmp_path, tiny, 1, WATCHED + "import only_here")
    env = cluster.env | {"RAY_ADDRESS": cluster.address, "PYTHONPATH": str(tmp_path)}
    done = fairneg("sweep", spec, "--out", tmp_path / "out", env=env)
    assert done.returncode == 2, done.stderr
    # The two worker nodes; the head never gets a run.
    assert done.stderr.count("No module named 'only_here'") == 2
    assert not list(RecordStore(tmp_path / "out").runs())


def test_doctor_lists_the_nodes_and_times_one_of_each_kind(cluster):
    done = fairneg("doctor", "--address", cluster.address, "--benchmark", "--json", env=cluster.env)
    diagnosis = json.loads(done.stdout)
    assert done.returncode == 0, diagnosis["problems"]
    assert sorted((n["cpus"], n["gpus"]) for n in diagnosis["nodes"]) == [(0, 0), (6, 2), (6, 2)]
    assert {node["versions"]["torch"] for node in diagnosis["nodes"]} == {
        diagnosis["versions"]["torch"]
    }
    assert not diagnosis["cluster"]["autoscales"]
    assert len({row["node"] for row in diagnosis["benchmark"]}) == 1
    assert [row["error"] for row in diagnosis["benchmark"]] == [None] * 4
    assert cluster.env["RAY_AUTH_TOKEN"] not in done.stdout + done.stderr


JOIN_SCRIPT = """
import json, os, sys
from fairneg.errors import InputError
from sweeps import plan_sweep
from sweeps.cluster.resources import ResourceAllocator
from sweeps.cluster.session import ray_session

plan = plan_sweep(sys.argv[1], overrides=["resources.gpus=3"])
for address, token in json.loads(sys.argv[2]):
    os.environ["RAY_AUTH_TOKEN"] = token
    try:
        with ray_session(address):
            ResourceAllocator([plan], print)
    except InputError as error:
        print("refused:", error)
"""


def test_each_wrong_address_token_or_request_has_its_own_error(cluster, tiny, tmp_path):
    token = cluster.env["RAY_AUTH_TOKEN"]
    cases = [
        (f"127.0.0.1:{refusing_port()}", token, "Connection refused"),
        (cluster.dashboard, token, "use `ray job submit`"),
        (cluster.address, "", "the token is missing or wrong"),
        (cluster.address, "other", "the token is missing or wrong"),
        (cluster.address, token, "3 GPU, and no node has that (they have 0 CPU and 0 GPU; 6 CPU"),
    ]
    spec = write_spec(tmp_path / "spec.yaml", data=str(tiny))
    command = ["python", "-c", JOIN_SCRIPT, spec, json.dumps([case[:2] for case in cases])]
    done = subprocess.run(command, env=cluster.env, capture_output=True, text=True, timeout=300)
    errors = [line for line in done.stdout.splitlines() if line.startswith("refused:")]
    assert len(errors) == len(cases), done.stdout + done.stderr
    for error, (*_, expected) in zip(errors, cases, strict=True):
        assert expected in error


EXCLUSION_SCRIPT = """
import ray
from sweeps.cluster import nodes

ray.init()
first, second = (node.id for node in nodes.live_nodes() if node.resources.get("CPU"))
for excluded, other in (first, second), (second, first):
    nodes._excluded = {excluded}
    group = nodes.Placement([{"CPU": 1}]).to_placement_group()
    assert group.wait(120)
    assert ray.util.placement_group_table(group)["bundles_to_node_id"] == {0: other}
"""


def test_a_run_is_never_placed_on_an_excluded_node(cluster):
    env = cluster.env | {"RAY_ADDRESS": cluster.address}
    done = subprocess.run(
        ["python", "-c", EXCLUSION_SCRIPT], env=env, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


# Another thread, such as the MLflow writer, allocates objects just when Ray's core has shut down.
BUSY_AT_THE_END = """
import gc, os, threading, weakref
import ray
from sweeps.cluster.session import ray_session

class Core:
    def __init__(self, real):
        self.real = real

    def __getattr__(self, name):
        return getattr(self.real, name)

    def shutdown_driver(self):
        self.real.shutdown_driver()
        held.clear()
        busy = threading.Thread(target=lambda: print(len([[] for _ in range(10**6)])))
        busy.start()
        busy.join()

with ray_session(os.environ["RAY_ADDRESS"]):
    held = [Core(ray.put(0))]
    held[0].cycle, garbage = held[0], weakref.ref(held[0])
    worker = ray._private.worker.global_worker
    worker.core_worker = Core(worker.core_worker)
assert gc.isenabled()
gc.collect()
assert garbage() is None
"""


def test_a_busy_thread_does_not_end_the_process_while_ray_shuts_down(cluster):
    command, env = ["python", "-c", BUSY_AT_THE_END], cluster.env | {"RAY_ADDRESS": cluster.address}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.split()) == (0, ["1000000"]), done.stderr


def test_an_autoscaling_cluster_is_awaited_and_a_late_incompatible_node_gets_no_run(tiny, tmp_path):
    old, odd, out, log = (tmp_path / name for name in ("old", "odd", "out", "log"))
    old.mkdir()
    (old / "sitecustomize.py").write_text("import fairneg\nfairneg.__version__ = '0.0.1'\n")
    (odd / "scipy-1.0.dist-info").mkdir(parents=True)
    (odd / "scipy-1.0.dist-info" / "METADATA").write_text("Name: scipy\nVersion: 1.0\n")
    spec = watched_spec(tmp_path, tiny, 2)
    # What KubeRay and `ray up` set on a head.
    head = {"cpus": 0, "env": {"RAY_NODE_TYPE_NAME": "head", "RAY_CLOUD_INSTANCE_ID": "0"}}
    with loopback_cluster(head) as cluster, log.open("w") as file:
        command = [*COMMAND, "sweep", spec, "--out", out, "--address", cluster.address]
        driver = subprocess.Popen(command, env=cluster.env, stdout=file, stderr=file)

        def wait_for_output(text):
            wait_until(lambda: driver.poll() is not None or text in log.read_text(), text)
            assert text in log.read_text()

        try:
            wait_for_output("Waiting for the autoscaler")
            cluster.add_node(env={"PYTHONPATH": str(old)})
            wait_for_output("gets no runs: it has fairneg 0.0.1")
            cluster.add_node(env={"PYTHONPATH": str(odd)})
            assert driver.wait(300) == 0, log.read_text()
        finally:
            driver.kill()
            driver.wait()
    (node,) = {run.worker["node"] for run in RecordStore(out).runs()}
    assert f"({node[:8]}) has scipy 1.0 (driver: " in log.read_text()
    assert [run.state for run in RecordStore(out).runs()] == ["done"] * 3


# The good node waits until the other has failed three times, so that runs are left to try that one.
BROKEN_NODE = """
import os, time, ray, torch
from pathlib import Path
from fairneg import BprMethod

class Watched(BprMethod):
    def train_epoch(self, epoch, seed):
        nodes = [node["NodeID"] for node in ray.nodes() if node["Resources"].get("CPU")]
        with Path({file!r}).open("a") as file:
            if ray.get_runtime_context().get_node_id() == min(nodes):
                print(os.getpid(), file=file)
                raise torch.AcceleratorError("CUDA error: unspecified launch failure")
        while len(Path({file!r}).read_text().split()) < 3:
            time.sleep(0.1)
        return super().train_epoch(epoch, seed)
"""


def test_a_broken_device_ends_its_worker_and_then_bars_its_node(cluster, tiny, tmp_path):
    (tmp_path / "watched.py").write_text(BROKEN_NODE.format(file=str(tmp_path / "broken")))
    spec = {"data": str(tiny), "trials": 1, "space": {}, "resources": {"cpus": 6, "gpus": 0}}
    write_spec(tmp_path / "spec.yaml", methods={"watched:Watched": {}}, **spec)
    arguments = "spec.yaml", "--out", "out", "--address", cluster.address, "--json"
    done = fairneg("sweep", *arguments, env=cluster.env, cwd=tmp_path)
    assert done.returncode == 0 and "gets no more runs" in done.stderr, done.stderr
    assert json.loads(done.stdout)["configs"] == {"done": 1, "pruned": 0, "failed": 0, "running": 0}
    pids = (tmp_path / "broken").read_text().split()
    assert len(pids) == len(set(pids)) == 3


# GPU 0 is broken. The other waits until that is barred, so that runs are left to try it.
BROKEN_GPU = """
import os, time, ray, torch
from pathlib import Path
from fairneg import BprMethod

class Watched(BprMethod):
    def train_epoch(self, epoch, seed):
        notes = Path({file!r})
        with notes.open("a") as file:
            print(ray.get_gpu_ids()[0], file=file)
        if str(ray.get_gpu_ids()[0]) == "0":
            raise torch.AcceleratorError("CUDA error: unspecified launch failure")
        while notes.read_text().split().count("0") < 3:
            time.sleep(0.1)
        time.sleep(1)
        return super().train_epoch(epoch, seed)
"""


def test_a_broken_gpu_is_barred_and_its_nodes_other_gpu_goes_on(tiny, tmp_path):
    (tmp_path / "watched.py").write_text(BROKEN_GPU.format(file=str(tmp_path / "used")))
    spec = {"data": str(tiny), "trials": 1, "seeds": 6, "space": {}, "resources": {"gpus": 1}}
    write_spec(tmp_path / "spec.yaml", methods={"watched:Watched": {}}, **spec)
    with loopback_cluster({"cpus": 0}, {"cpus": 2, "gpus": 2}) as cluster:
        arguments = "spec.yaml", "--out", "out", "--address", cluster.address
        done = fairneg("sweep", *arguments, env=cluster.env, cwd=tmp_path)
    assert done.returncode == 0 and "GPU 0 of" in done.stderr, done.stderr
    runs = list(RecordStore(tmp_path / "out").runs())
    assert [(run.state, run.worker["gpus"]) for run in runs] == [("done", "1")] * 8
    assert (tmp_path / "used").read_text().split().count("0") == 3
    assert sum(run.attempts for run in runs) == 8 + 3
