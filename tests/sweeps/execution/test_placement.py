"""The choice between a GPU and a CPU, on a simulated clock."""

import heapq
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweeps.execution.placement import CPU, GPU, DevicePlacer

SETTINGS, EPOCHS = {"method": "uns", "backbone": "mf"}, 50


def placer_for(slots, shares):
    amounts = {"request": {"CPU": 1}, "gpu_share": {"CPU": 1, "GPU": 0.125}}
    return DevicePlacer(SimpleNamespace(slots=slots, gpu_slots=shares, **amounts))


def simulate(slots, shares, gpu_seconds, runs):
    """Return when the last run ends, and the runs by device. A CPU's epoch takes one second."""
    placer, queue, events, waiting = placer_for(slots, shares), list(range(runs)), [], []
    now, holding, ended, moved = 0.0, set(), Counter(), set()

    def next_epoch(run, epoch):
        seconds = gpu_seconds if placer.active[run].device == GPU else 1.0
        heapq.heappush(events, (now + seconds, run, epoch, seconds))

    while queue or placer.active:
        while queue and len(placer.active) < slots:
            run = queue.pop(0)
            if "GPU" in placer.assign(run, SETTINGS, None, cpu_only=False).resources:
                waiting.append(run)
            else:
                next_epoch(run, 1)
        while waiting and len(holding) < shares:
            holding.add(waiting[0])
            next_epoch(waiting.pop(0), 1)
        assert len(events) - len(holding) <= slots - shares
        now, run, epoch, seconds = heapq.heappop(events)
        placer.observe(run, [seconds])
        moves = epoch < EPOCHS and run not in moved and placer.should_move(run, epoch, EPOCHS)
        if not moves and epoch < EPOCHS:
            next_epoch(run, epoch + 1)
            continue
        holding.discard(run)
        device = placer.active.pop(run).device
        if moves:
            moved.add(run)
            queue.insert(0, run)
        else:
            ended[device] += 1
    return now, ended


@given(
    slots=st.integers(2, 24),
    shares=st.integers(1, 8),
    gpu_seconds=st.sampled_from([0.001, 0.05, 0.3, 0.7, 0.9, 1.0, 1.1, 3, 10]),
    runs=st.integers(2, 60),
)
def test_a_gpu_costs_at_most_the_epoch_that_times_it(slots, shares, gpu_seconds, runs):
    seconds, ended = simulate(slots, min(shares, slots), gpu_seconds, runs)
    assert ended.total() == runs
    assert seconds <= -(-runs // slots) * EPOCHS + max(gpu_seconds, 1) + 1e-6


def test_a_gpu_that_is_twice_as_fast_works_beside_the_cores():
    seconds, ended = simulate(12, 8, 0.5, 200)
    assert seconds < 1.06 * 200 * EPOCHS / (4 + 8 * 2)
    assert ended[CPU] == pytest.approx(40, abs=4)


def test_runs_wait_for_a_gpu_beside_which_the_cores_count_for_nothing():
    seconds, ended = simulate(12, 8, 0.01, 80)
    assert ended == {GPU: 80} and seconds < 7


@pytest.mark.parametrize("more", [{"device": "cpu"}, {"engine": "fused"}])
def test_a_run_that_is_bound_to_the_cpu_stays_there(more):
    assert placer_for(4, 2).assign("a", SETTINGS | more, None, cpu_only=False).device == CPU
    assert placer_for(4, 2).assign("a", SETTINGS, None, cpu_only=True).device == CPU
    assert placer_for(4, 2).assign("a", SETTINGS, None, cpu_only=False).device == GPU
