"""What one run asks of the cluster, and how many fit at once."""

import math
import os
import time
from collections.abc import Callable

import torch

from fairneg.errors import InputError
from fairneg.resolve_config import require_room_to_train
from sweeps.cluster import ray_internals
from sweeps.cluster.gpu_memory import can_use_gpu, largest_config, run_bytes
from sweeps.cluster.nodes import Inspection, Node, live_nodes
from sweeps.cluster.session import is_embedded
from sweeps.plan import Plan
from sweeps.state.plugin_sources import installed_modules

WAIT_VARIABLE = "FAIRNEG_WAIT_FOR_NODES"
_REFRESH_SECONDS = 2
_CHECK_SECONDS = 600
_GIB = 2**30
_UNKNOWN_DEVICE_BYTES = 8 * _GIB
# Processes take turns on a GPU, so beyond a few, more of them only take memory.
_MOST_PER_GPU = 8
_SAME_SOFTWARE = "Install the driver's packages there; `fairneg doctor --address` compares them."

Amounts = dict[str, float]


def room_for(request: Amounts, nodes: list[Amounts]) -> int:
    """How many runs fit on `nodes`. A fraction of a GPU cannot straddle two devices."""

    def fitting(kind: str, has: float, wants: float) -> int:
        if kind == "GPU" and wants < 1:
            return int(has) * math.floor(1 / wants + 1e-9)
        return math.floor(has / wants + 1e-9)

    return sum(min(fitting(k, node.get(k, 0), v) for k, v in request.items()) for node in nodes)


def runs_per_gpu(run: int, device: int, cpus: float, limit: float, nodes: list[Amounts]) -> int:
    """How many runs of `run` bytes should share a device of `device` bytes.

    Ray fills one GPU before it starts on the next. So this is also no more than the CPUs can feed,
    or than `limit` runs need, lest they crowd on one device while others idle.
    """
    fed = max(math.ceil(room_for({"CPU": cpus}, [node]) / node["GPU"]) for node in nodes)
    needed = math.ceil(min(limit / sum(node["GPU"] for node in nodes), _MOST_PER_GPU))
    return max(min(device // run, fed, needed), 1)


def require_local_room(plan: Plan) -> None:
    """Refuse a run that an embedded Ray could never place, without starting it."""
    for arm in plan.arms:
        if not (can_use_gpu(arm) and torch.cuda.is_available()):
            require_room_to_train(largest_config(arm), plan.data)
    wanted, present = plan.spec.resources.cpus, os.cpu_count() or math.inf
    if wanted > present:
        raise InputError(
            f"resources.cpus: a run asks for {wanted:g} CPUs, and this machine has {present}. "
            "Lower it."
        )


def _words(amounts: Amounts) -> str:
    return f"{amounts.get('CPU', 0):g} CPU and {amounts.get('GPU', 0):g} GPU"


def _able(request: Amounts, nodes: list[Node]) -> list[Node]:
    return [node for node in nodes if room_for(request, [node.resources])]


class ResourceAllocator:
    """The resources of a run, and the number of runs to keep in flight.

    Raises:
        InputError: No node could take a run, or one that could has the wrong software.
    """

    def __init__(self, plan: Plan, notify: Callable[[str], None]) -> None:
        wanted, nodes = plan.spec.resources, live_nodes()
        self.notify, self.slots, self.refreshed = notify, 1, -math.inf
        self.limit = math.inf if wanted.concurrency == "auto" else wanted.concurrency
        self.grows = not is_embedded() and ray_internals.autoscales()
        self.request = {"CPU": float(wanted.cpus)}
        usable = wanted.gpus == "auto" and any(map(can_use_gpu, plan.arms))
        packs = usable and bool(_able(self.request | {"GPU": 1}, nodes))
        if gpus := float(packs if wanted.gpus == "auto" else wanted.gpus):
            self.request["GPU"] = gpus
        elif usable and self.grows:
            notify(
                "No node has a GPU now, so runs use CPUs. To have the autoscaler add GPU nodes, "
                "set resources.gpus to a number."
            )
        able = _able(self.request, nodes)
        if not able:
            self._require_growth(nodes)
        # An embedded Ray runs this very software, so only its GPUs are worth a look.
        self.inspection, self.passed = None, {node.id for node in nodes}
        if packs or not is_embedded():
            self.inspection = Inspection(plan.sources, installed_modules(plan.arms, plan.sources))
            self.passed = set()
            self._check(self.inspection, able)
        if packs:
            self.request["GPU"] = self._share(plan, able)
        if ray_internals.JOB_FOLDERS in plan.out.resolve().parts:
            notify(
                f"{plan.out} is in the job's working directory, which Ray deletes after the job. "
                "To keep the results, give --out an absolute path."
            )
        self.refresh()

    def _require_growth(self, nodes: list[Node]) -> None:
        if self.grows or (os.environ.get(WAIT_VARIABLE) == "1" and not is_embedded()):
            return
        offers = "; ".join(sorted({_words(node.resources) for node in nodes}))
        wait = "" if is_embedded() else f", or set {WAIT_VARIABLE}=1 if such a node will join"
        raise InputError(
            f"A run asks for {_words(self.request)}, and no node has that (they have {offers}). "
            f"Lower resources.cpus or resources.gpus{wait}."
        )

    def _check(self, inspection: Inspection, nodes: list[Node]) -> None:
        inspection.ask(nodes)
        answered = inspection.wait(_CHECK_SECONDS, self.notify)
        if unfit := [node for node in answered if node.faults]:
            lines = [f"  {node.name} {'; '.join(node.faults)}" for node in unfit]
            raise InputError(
                "\n".join(["Some nodes cannot run this sweep:", *lines, _SAME_SOFTWARE])
            )
        self._admit(answered)

    def _admit(self, answered: list[Node]) -> None:
        for node in answered:
            if node.faults:
                why = "; ".join(node.faults)
                self.notify(f"Node {node.name} gets no runs: it {why}. {_SAME_SOFTWARE}")
                continue
            self.passed.add(node.id)
            if node.differences:
                self.notify(
                    f"Node {node.name} has {', '.join(node.differences)}. A seed's result may "
                    "depend on the node that runs it."
                )

    def _share(self, plan: Plan, nodes: list[Node]) -> float:
        """The part of a GPU that the largest run needs of the smallest device."""
        sizes = [device["memory"] for node in nodes for device in node.found.get("devices", [])]
        run, device = run_bytes(plan.arms, plan.data), min(sizes, default=_UNKNOWN_DEVICE_BYTES)
        offers = [node.resources for node in nodes]
        count = runs_per_gpu(run, device, self.request["CPU"], self.limit, offers)
        share = math.floor(10_000 / count) / 10_000  # Ray counts in ten-thousandths.
        self.notify(
            f"Each run gets {share:g} GPU: the largest needs about {run / _GIB:.1f} GiB, and the "
            f"smallest GPU {'has' if sizes else 'is assumed to have'} {device / _GIB:.1f} GiB. "
            "resources.gpus overrides this."
        )
        return share

    def refresh(self) -> None:
        """Follow nodes that come and go. A new one counts once it has passed its check."""
        if self.inspection is not None:
            self._admit(self.inspection.answers())
        if time.monotonic() - self.refreshed < _REFRESH_SECONDS:
            return
        self.refreshed = time.monotonic()
        able = _able(self.request, live_nodes())
        if self.inspection is not None:
            self.inspection.ask(able)
        room = room_for(self.request, [node.resources for node in able if node.id in self.passed])
        if not room and not (self.inspection and self.inspection.pending):
            who = "the autoscaler to add one" if self.grows else "one to join"
            self.notify(
                f"No usable node has {_words(self.request)} for a run. Waiting for {who}; if none "
                "can come, stop the sweep and lower `resources`."
            )
        # An autoscaler adds nodes only for runs that wait.
        waiting = math.ceil(room / 4) if self.grows else 0
        self.slots = int(max(min(room + waiting, self.limit), 1))

    def larger(self, request: Amounts) -> Amounts | None:
        """Twice the share of a GPU, or all of it from above a quarter; None if the run had all."""
        gpus = request.get("GPU", 1)
        return request | {"GPU": 1.0 if gpus > 0.25 else gpus * 2} if gpus < 1 else None
