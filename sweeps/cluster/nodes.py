"""Check each node of a cluster once, and exclude the nodes that cannot run the sweep."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import tune
from ray.exceptions import NodeDiedError, RayError, TaskUnschedulableError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sweeps.cluster import node_probe
from sweeps.cluster.node_probe import Probe

# Module state, because Tune gets a trial's placement from a class method, not an instance.
_excluded: set[str] = set()
_excluded_gpus: set[str] = set()


class Placement(tune.PlacementGroupFactory):
    """A run's resource request, placed on any node that has not failed its check.

    Excluded nodes do not affect equality or the hash, so Tune keeps reusing its idle workers.
    """

    def to_placement_group(self) -> Any:
        excluded = _excluded | _excluded_gpus if "GPU" in self.required_resources else _excluded
        if not excluded:
            return super().to_placement_group()
        selector = {"ray.io/node-id": f"!in({','.join(sorted(excluded))})"}
        return ray.util.placement_group(self.bundles, bundle_label_selector=[selector])


@dataclass
class Node:
    """A live node of the Ray cluster.

    Attributes:
        id: Ray's node ID; empty for this machine without Ray.
        host: The node's host name.
        resources: The node's total logical resources, such as `CPU` and `GPU`.
        probe: The result of `node_probe.examine`; empty until the check has finished.
        errors: The reasons why the node is excluded from runs.
        differences: Versions that differ from the driver's but do not exclude the node.
    """

    id: str
    host: str
    resources: dict[str, float]
    probe: Probe = field(default_factory=lambda: Probe())
    errors: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{self.host} ({self.id[:8]})" if self.id else self.host

    def start(self, task: Any, *arguments: object) -> Any:
        """Start a Ray task on this node, and return its future."""
        affinity = NodeAffinitySchedulingStrategy(self.id, soft=False)
        return task.options(scheduling_strategy=affinity).remote(*arguments)


def exclude(node: Node) -> None:
    """Place no new worker on this node."""
    _excluded.add(node.id)


def exclude_gpus(node: Node) -> None:
    """Place no new worker that asks for a GPU on this node."""
    _excluded_gpus.add(node.id)


def include_all() -> None:
    """Forget the exclusions of an earlier sweep in this process."""
    _excluded.clear()
    _excluded_gpus.clear()


def live_nodes() -> list[Node]:
    """Return the nodes that are alive, without checking them."""
    alive = (node for node in ray.nodes() if node["Alive"])
    return [Node(node["NodeID"], node["NodeManagerHostname"], node["Resources"]) for node in alive]


class NodeChecker:
    """Runs `node_probe` on nodes as Ray tasks, and collects the results.

    Args:
        sources: The source of the user's single-file plugins, by module name.
        modules: Other modules that a worker has to import.
    """

    def __init__(self, sources: Mapping[str, str], modules: Sequence[str] = ()) -> None:
        self.arguments, self.expected = (dict(sources), list(modules)), node_probe.software()
        self.submitted: set[str] = set()
        self.pending: dict[Any, Node] = {}
        ray.cloudpickle.register_pickle_by_value(node_probe)
        self.cpu_task = ray.remote(num_cpus=0)(node_probe.examine)
        # A process that has initialised CUDA must not be reused as a worker.
        self.gpu_task = ray.remote(num_cpus=0, max_calls=1)(node_probe.examine_gpu_node)

    def submit(self, nodes: list[Node]) -> None:
        """Start a check on each node that has not been checked yet."""
        for node in nodes:
            if node.id not in self.submitted:
                self.submitted.add(node.id)
                task = self.gpu_task if node.resources.get("GPU") else self.cpu_task
                self.pending[node.start(task, *self.arguments)] = node

    def _record_result(self, future: Any, node: Node) -> bool:
        """Store a finished check's result in `node`. Return False if the node has left."""
        try:
            node.probe = ray.get(future)
        except (NodeDiedError, TaskUnschedulableError):
            return False
        except RayError as error:
            node.errors = [f"cannot start a worker ({' '.join(str(error).split())[-300:]})"]
        else:
            node.errors = node_probe.faults(node.probe, self.expected)
        if node.errors:
            exclude(node)
        else:
            node.differences = node_probe.differences(node.probe, self.expected)
        return True

    def collect(self, seconds: float = 0) -> list[Node]:
        """Return the nodes checked since the last call, waiting up to `seconds` for all."""
        if not self.pending:
            return []
        ready, _ = ray.wait(list(self.pending), num_returns=len(self.pending), timeout=seconds)
        finished = [(future, self.pending.pop(future)) for future in ready]
        return [node for future, node in finished if self._record_result(future, node)]

    def wait(self, seconds: float, notify: Callable[[str], None]) -> list[Node]:
        """Call `collect`, and warn if it is slow, as when a runtime environment is installed."""
        deadline, nodes = time.monotonic() + seconds, self.collect(min(seconds, 30))
        if self.pending:
            names = ", ".join(node.name for node in self.pending.values())
            notify(f"Waiting for a worker to start on {names}.")
        return nodes + self.collect(max(deadline - time.monotonic(), 0))
