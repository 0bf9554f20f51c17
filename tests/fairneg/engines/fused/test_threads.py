"""A run's numbers do not depend on the number of threads."""

import threading
from functools import partial

import numpy as np
import pytest
import torch

from fairneg import train
from fairneg.engines.fused import propagation, threads
from fairneg.engines.fused.jit import kernel
from fairneg.engines.fused.threads import run_together, wait_for_all
from fairneg.engines.fused.training import stepper
from fairneg.system.runtime import computing, flushes_denormals
from tests.support.datasets import random_dataset
from tests.support.engines import CPU

DATA = {
    "dense": random_dataset(0, 600, (22, 19), density=0.4),
    "sparse": random_dataset(0, 600, (150, 133), density=0.04),
}


@pytest.fixture
def teams(monkeypatch):
    """Use threads however small the work is, and record each module's largest number."""
    monkeypatch.setattr(threads, "_MIN_WORK_PER_THREAD", 1)
    monkeypatch.setattr(stepper, "_MIN_SHARED_CELLS", 1)
    monkeypatch.setattr(stepper, "_MIN_TRIPLES_PER_THREAD", 1)
    # Torch's own threads, which a penalty uses, do change its rounding.
    set_threads, before = torch.set_num_threads, torch.get_num_threads()
    set_threads(1)
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    largest = {}

    def recorded(module, tasks, *barrier):
        largest[module] = max(largest.get(module, 0), len(tasks))
        run_together(tasks, *barrier)

    for module in (propagation, threads, stepper):  # The ranker calls `threads.share_blocks`.
        monkeypatch.setattr(module, "run_together", partial(recorded, module))
    yield largest
    set_threads(before)


@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
@pytest.mark.parametrize(
    ("density", "settings"),
    [
        ("sparse", {"method": "fairneg", "rerank": 0.1}),
        ("sparse", {"method": "uns", "batch_size": 37, "dim": 70}),
        ("sparse", {"method": "dpr", "pretrain_epochs": 1}),
        ("sparse", {"method": "stratified", "backbone": "lightgcn", "max_batches": 3}),
        ("dense", {"method": "reg", "backbone": "lightgcn", "layers": 4}),
    ],
)
def test_any_number_of_threads_gives_the_same_run(teams, optimizer, density, settings):
    settings = {"dim": 17, "epochs": 2, "ks": [5, 9], "batch_size": 500} | settings
    settings |= {"optimizer": optimizer, "device": "cpu"}
    one, *others = (train(DATA[density], settings, threads=count) for count in (1, 2, 3))
    assert set(teams.values()) == {3}
    for other in others:
        assert all(map(torch.equal, one.embeddings, other.embeddings))
        assert (other.valid, other.test) == (one.valid, one.test)
        assert [row["loss"] for row in other.history] == [row["loss"] for row in one.history]


def test_helpers_treat_denormals_as_their_caller_does():
    seen = []
    run_together([lambda: seen.append(flushes_denormals())] * 2)
    with computing(2, 0, CPU):
        run_together([lambda: seen.append(flushes_denormals())] * 2)
    assert seen == [False, False, True, True]


@kernel
def meet(barrier):
    wait_for_all(barrier, 0, 2)


@pytest.mark.parametrize("failing", [0, 1])
def test_no_thread_waits_for_one_that_has_failed(failing):
    barrier, raised = np.zeros(1, np.int64), []
    tasks = [partial(meet, barrier)]
    tasks.insert(failing, lambda: 1 / 0)

    def run():
        with pytest.raises(ZeroDivisionError) as caught:
            run_together(tasks, barrier)
        raised.append(caught)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(120)
    assert raised
