"""Decide the resources that one run requests, and how many runs fit on the cluster at once."""

import math
import os
import time
from collections.abc import Callable

from fairneg.errors import InputError
from sweeps.cluster import ray_internals
from sweeps.cluster.gpu_memory import can_use_gpu, run_bytes
from sweeps.cluster.nodes import Node, NodeChecker, exclude, live_nodes
from sweeps.cluster.session import is_embedded
from sweeps.plan import Plan
from sweeps.state.plugin_sources import installed_modules

WAIT_VARIABLE = "FAIRNEG_WAIT_FOR_NODES"
_REFRESH_SECONDS = 2
_CHECK_SECONDS = 600
_GIB = 2**30
_UNKNOWN_DEVICE_BYTES = 8 * _GIB
# Processes time-share a GPU, so more than a few add memory use but no throughput.
_MAX_RUNS_PER_GPU = 8
_INSTALL_HINT = "Install the driver's packages there; `fairneg doctor --address` compares them."

Amounts = dict[str, float]


def count_fitting_runs(request: Amounts, nodes: list[Amounts]) -> int:
    """Return how many runs fit on `nodes`. A fraction of a GPU cannot span two devices."""

    def fitting(kind: str, available: float, requested: float) -> int:
        if kind == "GPU" and requested < 1:
            return int(available) * math.floor(1 / requested + 1e-9)
        return math.floor(available / requested + 1e-9)

    return sum(min(fitting(k, node.get(k, 0), v) for k, v in request.items()) for node in nodes)


def runs_per_gpu(run: int, device: int, cpus: float, limit: float, nodes: list[Amounts]) -> int:
    """Return how many runs should share one GPU.

    Ray fills one GPU before it uses the next. So the count is limited not only by memory, but also
    by the CPUs per GPU and the concurrency; otherwise runs would crowd one GPU while others idle.

    Args:
        run: The bytes that one run needs.
        device: The bytes of one GPU.
        cpus: The CPUs that one run requests.
        limit: The maximum number of concurrent runs.
        nodes: The resources of each GPU node.
    """
    cpu_bound = max(
        math.ceil(count_fitting_runs({"CPU": cpus}, [node]) / node["GPU"]) for node in nodes
    )
    needed = math.ceil(min(limit / sum(node["GPU"] for node in nodes), _MAX_RUNS_PER_GPU))
    return max(min(device // run, cpu_bound, needed), 1)


def _describe_amounts(amounts: Amounts) -> str:
    return f"{amounts.get('CPU', 0):g} CPU and {amounts.get('GPU', 0):g} GPU"


def _eligible_nodes(request: Amounts, nodes: list[Node]) -> list[Node]:
    return [node for node in nodes if count_fitting_runs(request, [node.resources])]


class ResourceAllocator:
    """Decides a run's resource request and the number of concurrent runs.

    Args:
        plan: The sweep's plan.
        notify: Shows a warning or other message to the user.

    Attributes:
        request: The CPUs and GPUs that one run requests.
        slots: The number of runs to keep active, which `refresh` updates.

    Raises:
        InputError: No node has the resources for a run, or such a node fails its check.
    """

    def __init__(self, plan: Plan, notify: Callable[[str], None]) -> None:
        resources, nodes = plan.spec.resources, live_nodes()
        self.notify, self.slots, self.refreshed_at = notify, 1, -math.inf
        self.limit = math.inf if resources.concurrency == "auto" else resources.concurrency
        self.autoscales = not is_embedded() and ray_internals.autoscales()
        self.request = {"CPU": float(resources.cpus)}
        may_use_gpu = resources.gpus == "auto" and any(map(can_use_gpu, plan.arms))
        shares_gpus = may_use_gpu and bool(_eligible_nodes(self.request | {"GPU": 1}, nodes))
        if gpus := float(shares_gpus if resources.gpus == "auto" else resources.gpus):
            self.request["GPU"] = gpus
        elif may_use_gpu and self.autoscales:
            notify(
                "No node has a GPU now, so runs use CPUs. To have the autoscaler add GPU nodes, "
                "set resources.gpus to a number."
            )
        eligible = _eligible_nodes(self.request, nodes)
        if not eligible:
            self._require_future_nodes(nodes)
        # An embedded Ray has the driver's software, so it is checked only for its GPU sizes.
        self.checker, self.passed = None, {node.id for node in nodes}
        if shares_gpus or not is_embedded():
            self.checker = NodeChecker(plan.sources, installed_modules(plan.arms, plan.sources))
            self.passed = set()
            self._check(self.checker, eligible)
        if shares_gpus:
            self.request["GPU"] = self._gpu_fraction(plan, eligible)
        if ray_internals.JOB_FOLDERS in plan.out.resolve().parts:
            notify(
                f"{plan.out} is in the job's working directory, which Ray deletes after the job. "
                "To keep the results, give --out an absolute path."
            )
        self.refresh()

    def _require_future_nodes(self, nodes: list[Node]) -> None:
        """Raise InputError unless a node with enough resources may still join."""
        if self.autoscales or (os.environ.get(WAIT_VARIABLE) == "1" and not is_embedded()):
            return
        totals = "; ".join(sorted({_describe_amounts(node.resources) for node in nodes}))
        wait = "" if is_embedded() else f", or set {WAIT_VARIABLE}=1 if such a node will join"
        raise InputError(
            f"A run asks for {_describe_amounts(self.request)}, and no node has that "
            f"(they have {totals}). Lower resources.cpus or resources.gpus{wait}."
        )

    def _check(self, checker: NodeChecker, nodes: list[Node]) -> None:
        checker.submit(nodes)
        checked = checker.wait(_CHECK_SECONDS, self.notify)
        if failed := [node for node in checked if node.errors]:
            lines = [f"  {node.name} {'; '.join(node.errors)}" for node in failed]
            raise InputError(
                "\n".join(["Some nodes cannot run this sweep:", *lines, _INSTALL_HINT])
            )
        self._admit(checked)

    def _admit(self, checked: list[Node]) -> None:
        for node in checked:
            if node.errors:
                reasons = "; ".join(node.errors)
                self.notify(f"Node {node.name} gets no runs: it {reasons}. {_INSTALL_HINT}")
                continue
            self.passed.add(node.id)
            if node.differences:
                self.notify(
                    f"Node {node.name} has {', '.join(node.differences)}. A seed's result may "
                    "depend on the node that runs it."
                )

    def _gpu_fraction(self, plan: Plan, nodes: list[Node]) -> float:
        """Return the fraction of the smallest GPU that each run requests."""
        sizes = [device["memory"] for node in nodes for device in node.probe.get("devices", [])]
        run, device = run_bytes(plan.arms, plan.data), min(sizes, default=_UNKNOWN_DEVICE_BYTES)
        totals = [node.resources for node in nodes]
        count = runs_per_gpu(run, device, cpus=self.request["CPU"], limit=self.limit, nodes=totals)
        fraction = math.floor(10_000 / count) / 10_000  # Ray counts in ten-thousandths.
        self.notify(
            f"Each run gets {fraction:g} GPU: the largest needs about {run / _GIB:.1f} GiB, and "
            f"the smallest GPU {'has' if sizes else 'is assumed to have'} {device / _GIB:.1f} GiB. "
            "resources.gpus overrides this."
        )
        return fraction

    def refresh(self) -> None:
        """Update `slots` as nodes join and leave. A new node counts once it passes its check."""
        if self.checker is not None:
            self._admit(self.checker.collect())
        if time.monotonic() - self.refreshed_at < _REFRESH_SECONDS:
            return
        self.refreshed_at = time.monotonic()
        eligible = _eligible_nodes(self.request, live_nodes())
        if self.checker is not None:
            self.checker.submit(eligible)
        capacity = count_fitting_runs(
            self.request, [node.resources for node in eligible if node.id in self.passed]
        )
        if not capacity and not (self.checker and self.checker.pending):
            awaited = "the autoscaler to add one" if self.autoscales else "one to join"
            self.notify(
                f"No usable node has {_describe_amounts(self.request)} for a run. Waiting for "
                f"{awaited}; if none can join, stop the sweep and lower `resources`."
            )
        # An autoscaler adds nodes only for pending runs, so request a quarter more.
        waiting = math.ceil(capacity / 4) if self.autoscales else 0
        self.slots = int(max(min(capacity + waiting, self.limit), 1))

    def bar(self, node_id: str, reason: str) -> None:
        """Give no more runs to the node whose id starts with `node_id`, unless it is the last."""
        usable = [
            node for node in _eligible_nodes(self.request, live_nodes()) if node.id in self.passed
        ]
        barred = [node for node in usable if node_id and node.id.startswith(node_id)]
        if barred and (len(usable) > 1 or self.autoscales):
            exclude(barred[0])
            self.passed.remove(barred[0].id)
            self.refreshed_at = -math.inf
            self.notify(f"Node {barred[0].name} gets no more runs: {reason}")

    def larger(self, request: Amounts) -> Amounts | None:
        """Return the request for a retry after running out of GPU memory.

        A fraction of up to a quarter doubles, and a larger one becomes a whole GPU. The result is
        None if the run already had a whole GPU, or had none.
        """
        gpus = request.get("GPU", 1)
        return request | {"GPU": 1.0 if gpus > 0.25 else gpus * 2} if gpus < 1 else None
