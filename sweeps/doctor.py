"""Diagnose the nodes, the software and the MLflow and Optuna stores that a sweep would use."""

import os
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TypedDict

import ray
from ray.exceptions import RayError

from analysis.tracking.credentials import redact
from analysis.tracking.uris import sqlite_file
from fairneg.engines.devices import first_line
from fairneg.errors import InputError
from sweeps.cluster import node_probe, ray_internals
from sweeps.cluster.engine_benchmark import Timing, benchmark_engines
from sweeps.cluster.local_machine import local_cpus, ray_tmpdir
from sweeps.cluster.node_probe import Gpu
from sweeps.cluster.nodes import Node, NodeChecker, live_nodes
from sweeps.cluster.session import output_to, ray_session
from sweeps.tracking import uris

_PROBE_TIMEOUT_SECONDS, _BENCHMARK_SECONDS = 120, 1800


class NodeFacts(TypedDict):
    """A node and its usable `devices`. `faults` exclude it from runs, and `notes` are warnings."""

    name: str
    cpus: float
    processor: str | None
    gpus: float
    devices: list[Gpu]
    versions: dict[str, str | None]
    faults: list[str]
    notes: list[str]


class ClusterFacts(TypedDict):
    """A Ray cluster, which `answers` if it could be joined."""

    address: str
    answers: bool
    autoscales: bool


class StoreFacts(TypedDict):
    """A store, which `answers` if it is reachable. If not, there is a `cause`."""

    uri: str
    answers: bool
    cause: str | None


class Diagnosis(TypedDict):
    """The result of `diagnose`, which describes the keys."""

    ok: bool
    problems: list[str]
    versions: dict[str, str | None]
    cluster: ClusterFacts | None
    nodes: list[NodeFacts]
    benchmark: list[Timing]
    tracking: StoreFacts | None
    storage: StoreFacts | None


def _describe_node(node: Node) -> NodeFacts:
    gpus, devices = node.resources.get("GPU", 0), node.probe.get("devices", [])
    notes = list(node.differences)
    if gpus and node.probe and not devices:
        notes.append(f"its GPUs cannot be used ({node.probe['gpu_problem']}), so runs use its CPUs")
    return {
        "name": node.name,
        "cpus": node.resources.get("CPU", 0),
        "processor": node.probe.get("processor"),
        "gpus": gpus,
        "devices": devices,
        "versions": node.probe.get("versions", {}),
        "faults": node.errors,
        "notes": notes,
    }


def _this_machine() -> Node:
    result = node_probe.examine({}, [], devices=True)
    # Ray counts the GPUs that NVIDIA's driver lists, or Apple's, whether or not torch can use them.
    advertised = ray_internals.detected_gpus()
    resources: dict[str, float] = {"CPU": local_cpus(), "GPU": len(result["devices"]) or advertised}
    errors = node_probe.faults(result, result["versions"])
    return Node(id="", host=result["host"], resources=resources, probe=result, errors=errors)


def _benchmark_node(name: str) -> list[Timing]:
    node_probe.reveal_gpus()
    return benchmark_engines(name)


def _benchmark_cluster(nodes: list[Node]) -> list[Timing]:
    """Run `benchmark_engines` on one node of each kind, all at once."""
    kinds = {
        (node.probe["processor"], *(device["name"] for device in node.probe["devices"])): node
        for node in nodes
        if node.resources.get("CPU") and not node.errors
    }
    task = ray.remote(num_cpus=0, max_calls=1, max_retries=0)(_benchmark_node)
    futures = {node.name: node.start(task, node.name) for node in kinds.values()}
    rows: list[Timing] = []
    for name, future in futures.items():
        try:
            rows += ray.get(future, timeout=_BENCHMARK_SECONDS)
        except RayError as error:
            unknown = Timing(node=name, device=None, engine=None, backbone=None, seconds=None)
            rows.append(unknown | {"error": first_line(error)})
    return rows


def _check_cluster(address: str, benchmark: bool) -> tuple[list[Node], bool, list[Timing]]:
    """Return the cluster's checked nodes, whether it autoscales, and any benchmark's rows."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        output_to(Path(scratch) / "ray.log"),
        ray_session(address),
    ):
        nodes, checker = live_nodes(), NodeChecker({})
        checker.submit(nodes)
        checker.collect(_PROBE_TIMEOUT_SECONDS)
        for node in nodes:
            if not node.probe and not node.errors:
                node.errors = ["did not respond to the check"]
        return nodes, ray_internals.autoscales(), _benchmark_cluster(nodes) if benchmark else []


def _check_store(uri: str | None, problem: Callable[[str], str | None]) -> StoreFacts | None:
    """Return the result of checking a store with `problem`, or None if there is no URI."""
    if not uri:
        return None
    file = sqlite_file(uri)
    # Opening a SQLite file that is missing would create it.
    cause = "there is no such file yet" if file and not file.exists() else problem(uri)
    return {"uri": redact(uri), "answers": cause is None, "cause": cause}


def diagnose(
    address: str | None = None,
    tracking_uri: str | None = None,
    storage: str | None = None,
    *,
    benchmark: bool = False,
) -> Diagnosis:
    """Check the nodes and stores that a sweep with these arguments would use.

    A failed check is reported in the result, not raised. The result holds no credentials.

    Args:
        address: The address of a Ray cluster; by default RAY_ADDRESS. Without either, this
            machine is checked, and Ray is not started.
        tracking_uri: An MLflow tracking URI; by default MLFLOW_TRACKING_URI.
        storage: A database URL for Optuna; by default FAIRNEG_STORAGE.
        benchmark: Also check and time each engine, on one node of each kind.

    Returns:
        A JSON-serialisable dict with these keys:

            - `ok`: whether `problems` is empty.
            - `problems`: one sentence for each error that would stop a sweep.
            - `versions`: the package versions of this process.
            - `cluster`: `address`, `answers` (whether it could be joined) and `autoscales`, or
              None if no cluster is given.
            - `nodes`: for each node, `name`, `cpus`, `processor`, `gpus`, the usable `devices`
              (`name`, and `memory` in bytes), `versions`, `faults` (errors that exclude the node)
              and `notes` (warnings).
            - `benchmark`: rows of `node`, `device`, `engine`, `backbone`, and either an epoch's
              `seconds` or the `error`. It is empty unless it was asked for.
            - `tracking`, `storage`: `uri`, `answers` (whether it is reachable) and `cause` (why
              it is not), or None if that store is not given.
    """
    address = address or os.environ.get("RAY_ADDRESS")
    nodes: list[Node] = []
    timings: list[Timing] = []
    problems: list[str] = []
    cluster: ClusterFacts | None = None
    if address and address != "local":
        cluster = {"address": redact(address), "answers": False, "autoscales": False}
        try:
            nodes, cluster["autoscales"], timings = _check_cluster(address, benchmark)
            cluster["answers"] = True
        except InputError as error:
            problems.append(str(error))
    else:
        nodes = [_this_machine()]
        if benchmark:
            timings = benchmark_engines(nodes[0].host)
        try:
            ray_tmpdir()
        except InputError as error:
            problems.append(str(error))
    # A node without CPUs, such as a head that only coordinates, never gets a run.
    workers = [node for node in nodes if node.resources.get("CPU")]
    problems += [f"{node.name} {reason}." for node in workers for reason in node.errors]
    tracking_uri = tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    tracking = _check_store(tracking_uri, uris.tracking_problem)
    optuna = _check_store(storage or os.environ.get(uris.STORAGE_VARIABLE), uris.storage_problem)
    for name, store in (("MLflow tracking store", tracking), ("Optuna storage", optuna)):
        if store and not store["answers"]:
            problems.append(f"Cannot reach the {name} at {store['uri']}: {store['cause']}")
    return {
        "ok": not problems,
        "problems": problems,
        "versions": node_probe.software() | {name: version(name) for name in ("optuna", "mlflow")},
        "cluster": cluster,
        "nodes": [_describe_node(node) for node in nodes],
        "benchmark": timings,
        "tracking": tracking,
        "storage": optuna,
    }
