"""Check each node of a cluster once, and keep runs off those that cannot do them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import tune
from ray.exceptions import NodeDiedError, RayError, TaskUnschedulableError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sweeps.cluster import node_probe

# Module state, because Tune asks a class, not an instance, where a trial may go.
_barred: set[str] = set()


class Placement(tune.PlacementGroupFactory):
    """A run's resources, on any node that has not failed its check.

    The barred nodes are no part of its identity, so Tune goes on reusing its idle workers.
    """

    def to_placement_group(self) -> Any:
        if not _barred:
            return super().to_placement_group()
        others = {"ray.io/node-id": f"!in({','.join(sorted(_barred))})"}
        return ray.util.placement_group(self.bundles, bundle_label_selector=[others])


@dataclass
class Node:
    """A live node.

    Attributes:
        found: What `node_probe.examine` returned; empty until it has answered.
        faults: Why no run may go there.
        differences: Versions that are not the driver's, but allow a run.
    """

    id: str
    host: str
    resources: dict[str, float]
    found: dict[str, Any] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"{self.host} ({self.id[:8]})"


def live_nodes() -> list[Node]:
    """The nodes that are up, unchecked."""
    alive = (node for node in ray.nodes() if node["Alive"])
    return [Node(node["NodeID"], node["NodeManagerHostname"], node["Resources"]) for node in alive]


class Inspection:
    """Sends the probe to nodes, and collects the answers.

    Args:
        sources: The text of the user's single-file modules, by name.
        modules: Other modules that a worker has to import.
    """

    def __init__(self, sources: Mapping[str, str], modules: Sequence[str] = ()) -> None:
        self.arguments, self.ours = (dict(sources), list(modules)), node_probe.software()
        self.asked: set[str] = set()
        self.pending: dict[Any, Node] = {}
        _barred.clear()
        ray.cloudpickle.register_pickle_by_value(node_probe)
        self.on_cpu_node = ray.remote(num_cpus=0)(node_probe.examine)
        # A process that has started CUDA must not go on to be a worker.
        self.on_gpu_node = ray.remote(num_cpus=0, max_calls=1)(node_probe.examine_gpu_node)

    def ask(self, nodes: list[Node]) -> None:
        """Start the check of each node that has not had one."""
        for node in nodes:
            if node.id not in self.asked:
                self.asked.add(node.id)
                task: Any = self.on_gpu_node if node.resources.get("GPU") else self.on_cpu_node
                there = NodeAffinitySchedulingStrategy(node.id, soft=False)
                self.pending[task.options(scheduling_strategy=there).remote(*self.arguments)] = node

    def _judge(self, answer: Any, node: Node) -> bool:
        """Fill in `node`. False if it has gone meanwhile."""
        try:
            node.found = ray.get(answer)
        except (NodeDiedError, TaskUnschedulableError):
            return False
        except RayError as error:
            node.faults = [f"cannot start a worker ({' '.join(str(error).split())[-300:]})"]
        else:
            node.faults = node_probe.faults(node.found, self.ours)
            node.differences = [] if node.faults else node_probe.differences(node.found, self.ours)
        if node.faults:
            _barred.add(node.id)
        return True

    def answers(self, seconds: float = 0) -> list[Node]:
        """The nodes that have answered since the last call. Waits up to `seconds` for all."""
        if not self.pending:
            return []
        ready, _ = ray.wait(list(self.pending), num_returns=len(self.pending), timeout=seconds)
        answered = [(answer, self.pending.pop(answer)) for answer in ready]
        return [node for answer, node in answered if self._judge(answer, node)]

    def wait(self, seconds: float, notify: Callable[[str], None]) -> list[Node]:
        """`answers`, with a notice if they take long, as when a runtime environment installs."""
        deadline, nodes = time.monotonic() + seconds, self.answers(min(seconds, 30))
        if self.pending:
            silent = ", ".join(node.name for node in self.pending.values())
            notify(f"Waiting for a worker to start on {silent}.")
        return nodes + self.answers(max(deadline - time.monotonic(), 0))
