"""Decide the resources that one run requests, and how many runs fit on the cluster at once."""

import math
import os
import time
from collections.abc import Callable, Collection, Sequence

from fairneg.errors import InputError, argument
from sweeps.cluster import ray_internals
from sweeps.cluster.gpu_memory import can_use_gpu, needs_gpu, run_bytes
from sweeps.cluster.node_probe import Probe
from sweeps.cluster.nodes import Node, NodeChecker, exclude, exclude_gpus, include_all, live_nodes
from sweeps.cluster.session import is_embedded
from sweeps.plan import Plan, all_sources
from sweeps.state.plugin_sources import installed_modules

WAIT_VARIABLE = "FAIRNEG_WAIT_FOR_NODES"
_REFRESH_SECONDS = 2
_CHECK_SECONDS, _LAST_CHECK_SECONDS = 600, 60
_GIB = 2**30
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


def shares_gpus(plan: Plan) -> bool:
    """Return whether the sweep leaves it to `ResourceAllocator` to give its runs GPUs."""
    return plan.spec.resources.gpus == "auto" and any(map(can_use_gpu, plan.arms))


class ResourceAllocator:
    """Decides the runs' resource requests and the number of concurrent runs.

    Args:
        plans: The plans of the sweeps that share the workers, which have the same `resources`.
        notify: Shows a warning or other message to the user.
        local_gpus: With an embedded Ray, returns this machine's `survey_gpus`.

    Attributes:
        request: The CPUs and GPUs that a run requests, unless it takes a `gpu_share`.
        gpu_share: With `gpus: auto`, the request of a run that holds part of a usable GPU as well.
        slots: The number of runs to keep active, which `refresh` updates.
        gpu_slots: How many of those can hold a `gpu_share`.
        barred_gpus: The pairs of a node and a GPU that get no runs, while the node's others do.

    Raises:
        InputError: No node has the resources for a run, or such a node fails its check.
    """

    def __init__(
        self,
        plans: Sequence[Plan],
        notify: Callable[[str], None],
        local_gpus: Callable[[], Probe] | None = None,
    ) -> None:
        resources, nodes, out = plans[0].spec.resources, live_nodes(), plans[0].out
        self.plans, self.notify, self.refreshed_at = plans, notify, -math.inf
        arms, sources = [arm for plan in plans for arm in plan.arms], all_sources(plans)
        self.barred_gpus: set[tuple[str, str]] = set()
        self.slots, self.gpu_slots = 1, 0
        self.limit = math.inf if resources.concurrency == "auto" else resources.concurrency
        self.autoscales = not is_embedded() and ray_internals.autoscales()
        self.request = {"CPU": float(resources.cpus)}
        if resources.gpus != "auto" and resources.gpus:
            self.request["GPU"] = float(resources.gpus)
        self.gpu_share: Amounts | None = None
        self.shares_gpus, self.passed, self.with_gpus = (
            any(map(shares_gpus, plans)),
            set[str](),
            set[str](),
        )
        include_all()
        eligible = _eligible_nodes(self.request, nodes)
        if not eligible:
            self._require_future_nodes(nodes)
        self.checker = None
        if is_embedded():  # It has the driver's software.
            eligible[0].probe = local_gpus() if local_gpus else {}
            self._admit(eligible)
        else:
            self.checker = NodeChecker(sources, installed_modules(arms, sources))
            self._check(self.checker, eligible)
        if self.gpu_share and any(map(needs_gpu, arms)):
            self.request, self.gpu_share, self.shares_gpus = self.gpu_share, None, False
        elif self.shares_gpus and self.autoscales and not self.gpu_share:
            notify(
                "No node has a GPU now, so runs use CPUs. To have the autoscaler add GPU nodes, "
                "set resources.gpus to a number."
            )
        if ray_internals.JOB_FOLDERS in out.resolve().parts:
            notify(
                f"{out} is in the job's working directory, which Ray deletes after the job. "
                f"To keep the results, give {argument('out')} an absolute path."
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
        if self.shares_gpus:
            self._admit_gpus([n for n in checked if n.resources.get("GPU") and not n.errors])

    def _admit_gpus(self, nodes: list[Node]) -> None:
        """Note the nodes whose GPUs work. The first of them decide the size of a share."""
        usable = [node for node in nodes if node.probe.get("devices")]
        for node in (node for node in nodes if node not in usable):
            exclude_gpus(node)
            cause = node.probe.get("gpu_problem")
            self.notify(f"The GPUs of {node.host} cannot be used ({cause}), so its runs use CPUs.")
        self.with_gpus |= {node.id for node in usable}
        if usable and self.gpu_share is None:
            self.gpu_share = self.request | {"GPU": self._gpu_fraction(usable)}

    def _gpu_fraction(self, nodes: list[Node]) -> float:
        """Return the fraction of the smallest GPU that a share has."""
        device = min(device["memory"] for node in nodes for device in node.probe["devices"])
        run = max(run_bytes(plan.arms, plan.data) for plan in self.plans)
        totals = [node.resources for node in nodes]
        count = runs_per_gpu(run, device, cpus=self.request["CPU"], limit=self.limit, nodes=totals)
        fraction = math.floor(10_000 / count) / 10_000  # Ray counts in ten-thousandths.
        self.notify(
            f"A run on a GPU gets {fraction:g} of it: the largest needs about {run / _GIB:.1f} "
            f"GiB, and the smallest GPU has {device / _GIB:.1f} GiB. resources.gpus overrides this."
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
        if self.gpu_share:
            with_gpus = [node.resources for node in eligible if node.id in self.with_gpus]
            self.gpu_slots = min(count_fitting_runs(self.gpu_share, with_gpus), self.slots)

    def await_checks(self, node_ids: Collection[str]) -> None:
        """Finish checking each node whose id starts with one of these, and warn of its versions.

        A node that joins late can end its runs before its check does.
        """
        if self.checker is not None:
            used = [node for node in live_nodes() if node.id.startswith(tuple(node_ids))]
            self.checker.submit(used)
            if any(node.id in {each.id for each in used} for node in self.checker.pending.values()):
                self._admit(self.checker.collect(_LAST_CHECK_SECONDS))

    def bar(self, node_id: str, gpu: str, reason: str) -> None:
        """Give no more runs to one GPU of the node whose id starts with `node_id`.

        If the node has no other, it gets no more runs, unless it is the last. Where runs choose
        between devices, it keeps those on its CPUs.
        """
        usable = [
            node for node in _eligible_nodes(self.request, live_nodes()) if node.id in self.passed
        ]
        barred = [node for node in usable if node_id and node.id.startswith(node_id)]
        of_node = {each for each in self.barred_gpus if each[0] == node_id} | {(node_id, gpu)}
        if barred and gpu and len(of_node) < barred[0].resources.get("GPU", 0):
            self.barred_gpus |= of_node
            return self.notify(f"GPU {gpu} of {barred[0].name} gets no more runs: {reason}")
        self.barred_gpus -= of_node
        if barred and self.gpu_share:
            self.stop_using_gpus(barred, f"The GPUs of {barred[0].name} get no more runs: {reason}")
        elif barred and (len(usable) > 1 or self.autoscales):
            exclude(barred[0])
            self.passed.remove(barred[0].id)
            self.refreshed_at = -math.inf
            self.notify(f"Node {barred[0].name} gets no more runs: {reason}")

    def stop_using_gpus(self, nodes: list[Node] | None, message: str) -> None:
        """Hand out no more shares on these nodes, or with None on all present ones."""
        for node in live_nodes() if nodes is None else nodes:
            exclude_gpus(node)
            self.with_gpus.discard(node.id)
        self.refreshed_at = -math.inf
        self.notify(message)
        self.refresh()

    def larger(self, request: Amounts) -> Amounts | None:
        """Return the request for a retry after running out of GPU memory.

        A fraction of up to a quarter doubles, and a larger one becomes a whole GPU. The result is
        None if the run already had a whole GPU, or had none.
        """
        gpus = request.get("GPU", 1)
        return request | {"GPU": 1.0 if gpus > 0.25 else gpus * 2} if gpus < 1 else None
