"""What a machine or a cluster offers a sweep, and whether its stores answer."""

import os
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from analysis.tracking.client import sqlite_file
from analysis.tracking.credentials import redact
from fairneg.errors import InputError
from sweeps.cluster import node_probe, ray_internals
from sweeps.cluster.nodes import Inspection, Node, live_nodes
from sweeps.cluster.session import output_to, ray_session
from sweeps.tracking import uris

_ANSWER_SECONDS = 120


def _describe(node: Node) -> dict[str, Any]:
    gpus, devices = node.resources.get("GPU", 0), node.found.get("devices", [])
    notes = list(node.differences)
    if gpus and node.found and not devices:
        notes.append("torch finds no CUDA, so runs that are given a GPU train on the CPU")
    return {
        "name": node.name if node.id else node.host,
        "cpus": node.resources.get("CPU", 0),
        "gpus": gpus,
        "devices": devices,
        "versions": node.found.get("versions", {}),
        "faults": node.faults,
        "notes": notes,
    }


def _this_machine() -> Node:
    found = node_probe.examine({}, [], devices=True)
    offers = {"CPU": ray_internals.local_cpus(), "GPU": len(found["devices"])}
    return Node("", found["host"], offers, found, node_probe.faults(found, found["versions"]))


def _cluster(address: str) -> tuple[list[Node], bool]:
    """The checked nodes, and whether the cluster autoscales."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        output_to(Path(scratch) / "ray.log"),
        ray_session(address),
    ):
        nodes, inspection = live_nodes(), Inspection({})
        inspection.ask(nodes)
        inspection.answers(_ANSWER_SECONDS)
        for node in nodes:
            if not node.found and not node.faults:
                node.faults = ["did not answer"]
        return nodes, ray_internals.autoscales()


def _store(uri: str | None, problem: Callable[[str], str | None]) -> dict[str, Any] | None:
    if not uri:
        return None
    file = sqlite_file(uri)
    # Opening a SQLite file that is missing would create it.
    cause = "there is no such file yet" if file and not file.exists() else problem(uri)
    return {"uri": redact(uri), "answers": cause is None, "cause": cause}


def diagnose(
    address: str | None = None, tracking_uri: str | None = None, storage: str | None = None
) -> dict[str, Any]:
    """Check all that a sweep with these arguments would rely on. No credential is returned.

    Args:
        address: A Ray cluster; by default RAY_ADDRESS, else this machine, without starting Ray.
        tracking_uri: An MLflow store; by default MLFLOW_TRACKING_URI.
        storage: A database URL for Optuna; by default FAIRNEG_STORAGE.

    Returns:
        JSON values. `versions` are this process's. `cluster` (`address`, `answers`, `autoscales`),
        `tracking` and `storage` (`uri`, `answers`, `cause`) are None unless named. Each of `nodes`
        has `name`, `cpus`, `gpus`, `devices` (`name`, `memory` in bytes), `versions`, `faults` and
        `notes`. `problems` has a sentence for each thing that would stop a sweep, and `ok` says
        that there is none.
    """
    address = address or os.environ.get("RAY_ADDRESS")
    nodes: list[Node] = []
    problems, cluster = [], None
    if address and address != "local":
        cluster = {"address": redact(address), "answers": False, "autoscales": False}
        try:
            nodes, cluster["autoscales"] = _cluster(address)
            cluster["answers"] = True
        except InputError as error:
            problems.append(str(error))
    else:
        nodes = [_this_machine()]
    # A node without CPUs, such as a head that only coordinates, never gets a run.
    workers = [_describe(node) for node in nodes if node.resources.get("CPU")]
    problems += [f"{node['name']} {fault}." for node in workers for fault in node["faults"]]
    checked = {
        "tracking": _store(
            tracking_uri or os.environ.get("MLFLOW_TRACKING_URI"), uris.tracking_problem
        ),
        "storage": _store(storage or os.environ.get(uris.STORAGE_VARIABLE), uris.storage_problem),
    }
    for kind, found in checked.items():
        if found and not found["answers"]:
            problems.append(f"The {kind} at {found['uri']} does not answer: {found['cause']}")
    return {
        "ok": not problems,
        "problems": problems,
        "versions": node_probe.software() | {name: version(name) for name in ("optuna", "mlflow")},
        "cluster": cluster,
        "nodes": [_describe(node) for node in nodes],
        **checked,
    }
