"""Choose between a GPU and a CPU for each run, by the measured seconds per epoch.

Some workers hold a share of a GPU besides their CPUs, and the others only CPUs. A worker with a
share can train on either, so a GPU that proves slower leaves no core idle.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sweeps.cluster.gpu_memory import devices_for
from sweeps.cluster.resources import Amounts, ResourceAllocator

CPU, GPU = "cpu", "cuda"
# A GPU has to be this many times faster, which pays for its longer start of each run.
_MIN_SPEEDUP = 1.25
# Runs wait for a GPU if all other cores together would add less than this to their throughput.
_MIN_CPU_CONTRIBUTION = 0.1
_RECENT_REPORTS = 16


@dataclass(frozen=True)
class Assignment:
    """Where a run trains.

    Attributes:
        workload: What decides the cost of its epochs, roughly: the data, method and backbone.
        resources: Its request to Ray.
        device: `cpu` or `cuda`, or None to leave that to its settings and its resources.
    """

    workload: Hashable
    resources: Amounts
    device: str | None


class DevicePlacer:
    """Assigns runs to devices, and learns from their reports which one is faster."""

    def __init__(self, allocator: ResourceAllocator) -> None:
        self.allocator, self.started = allocator, 0
        self.active: dict[str, Assignment] = {}
        self.timings: dict[tuple[Hashable, str | None], deque[float]] = defaultdict(
            lambda: deque(maxlen=_RECENT_REPORTS)
        )

    def _seconds(self, workload: Hashable, device: str | None) -> float | None:
        timings = self.timings[workload, device]
        return max(statistics.median(timings), 1e-9) if timings else None

    def _speedup(self, workload: Hashable) -> float | None:
        cpu, gpu = self._seconds(workload, CPU), self._seconds(workload, GPU)
        return cpu / gpu if cpu and gpu else None

    def _prefers_gpu(self, workload: Hashable) -> bool:
        """Return whether the GPU is faster. While one device is untimed, one run times it."""
        if (speedup := self._speedup(workload)) is not None:
            return speedup > _MIN_SPEEDUP
        busy = {each.device for each in self.active.values() if each.workload == workload}
        return CPU in busy if self._seconds(workload, GPU) else GPU not in busy

    def _waits_for_gpu(self, workload: Hashable) -> bool:
        shares, speedup = self.allocator.gpu_slots, self._speedup(workload) or 0
        cores = self.allocator.slots - shares
        return speedup > _MIN_SPEEDUP and cores < _MIN_CPU_CONTRIBUTION * shares * speedup

    def assign(
        self,
        trial_id: str,
        settings: Mapping[str, Any],
        resources: Amounts | None,
        cpu_only: bool,
        data_set: str = "",
    ) -> Assignment:
        """Place a run that is about to start. `resources` is a larger request for its retry."""
        allocator, share = self.allocator, self.allocator.gpu_share
        workload = data_set, settings.get("method"), settings.get("backbone")
        if share is None:
            assignment = Assignment(workload, resources or allocator.request, None)
        elif not allocator.gpu_slots:
            assignment = Assignment(workload, allocator.request, CPU)
        elif resources:
            assignment = Assignment(workload, resources, GPU)
        else:
            held = sum("GPU" in each.resources for each in self.active.values())
            has_share = held < allocator.gpu_slots
            has_core = len(self.active) - held < allocator.slots - allocator.gpu_slots
            may_use_gpu = GPU in devices_for(settings) and not cpu_only
            on_gpu = may_use_gpu and self._prefers_gpu(workload)
            on_gpu = on_gpu and (has_share or self._waits_for_gpu(workload))
            # Shares are requested first, or other workers would take the CPUs beside the GPUs.
            takes_share = on_gpu or not has_core or self.started < allocator.gpu_slots
            request = share if takes_share else allocator.request
            assignment = Assignment(workload, request, GPU if on_gpu else CPU)
        self.started += 1
        self.active[trial_id] = assignment
        return assignment

    def observe(self, trial_id: str, epoch_seconds: Sequence[float]) -> None:
        """Record the fastest of a run's latest epochs, as other workers' start-up slows some."""
        if epoch_seconds:
            assignment = self.active[trial_id]
            timings = self.timings[assignment.workload, assignment.device]
            timings.append(min(epoch_seconds))

    def should_move(self, trial_id: str, epochs_done: int, epochs: int) -> bool:
        """Return whether a run would end sooner if it started again on the other device."""
        assignment = self.active[trial_id]
        speedup = self._speedup(assignment.workload)
        if speedup is None:
            return False
        if assignment.device == GPU:
            return epochs * speedup < epochs - epochs_done
        has_way = "GPU" in assignment.resources or self._waits_for_gpu(assignment.workload)
        has_way = has_way and self.allocator.gpu_slots > 0
        return has_way and epochs * _MIN_SPEEDUP / speedup < epochs - epochs_done
