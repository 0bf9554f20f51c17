"""The fused sampler, on a catalogue large enough for both rejection and table sampling."""

import threading
import tracemalloc
from functools import cache

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from fairneg import Negatives
from fairneg.engines.fused.sampling import FusedSampler
from tests.support.datasets import dataset
from tests.support.engines import ENGINES, build_engine
from tests.support.oracles import all_scores, assert_draws_follow

SIZES = (330, 270, 401)
KINDS = [[0, 329, 330, 1000], [5, 6, 7, 8]]
ONE_OF_EACH = dataset(SIZES, KINDS)
P = np.array([0.2, 0.5, 0.3])
WEIGHTS = np.random.default_rng(0).lognormal(0, 0.7, sum(SIZES))
TAUS = [0.01, 0.05, 0.4, 2, 10]
MODES = {
    "plain": [{}],
    "groups": [{"group_p": P}],
    "weights": [{"item_weights": WEIGHTS}],
    "candidates": [{"candidates": 3}],
    "everything": [{"group_p": P, "item_weights": WEIGHTS, "candidates": 2}],
    "mixture": [{"group_p": P, "tau": None, "share": 1}, {"share": 2}, {"item_weights": WEIGHTS}],
}
each_mode = pytest.mark.parametrize("mode", MODES)


@pytest.fixture
def scratch(monkeypatch):
    """Capture the sampler's working memory, prefilled so that it shows which algorithms ran."""
    made, make = [], FusedSampler._scratch

    def marked(*arguments):
        made.append(make(*arguments))
        made[-1].cumulative.fill(-1)
        made[-1].proposals.fill(-1)
        return made[-1]

    monkeypatch.setattr(FusedSampler, "_scratch", marked)
    return made


def algorithms_used(work):
    written = {"rejection": work.proposals, "table": work.cumulative}
    return {algorithm for algorithm, array in written.items() if (array != -1).any()}


@cache
def clones(copies, per_pair):
    return build_engine("fused", dataset(SIZES, KINDS * copies), dim=3, negatives=per_pair)


def vectors(max_score):
    """Return embeddings of two users and all items, with scores within +/- `max_score`."""
    table = torch.randn(2 + sum(SIZES), 3, generator=torch.Generator().manual_seed(0))
    return table / table.norm(dim=1, keepdim=True) * max_score**0.5


def check(table, parts, copies=25_000, per_pair=1, claimed=None):
    """Test the pooled draws of identical users, as the algorithm depends on the draws per user."""
    built = clones(copies, per_pair)
    with torch.no_grad():
        built.model.table.copy_(torch.cat([table[:2].repeat(copies, 1), table[2:]]))
    triples = built.sample([Negatives(**part) for part in parts], 1).clone()
    triples[:, 0] %= 2
    scores = all_scores(table, ONE_OF_EACH, "mf")
    assert_draws_follow(triples, ONE_OF_EACH, scores, claimed or parts)


def at(tau, mode):
    return [{"tau": tau} | part for part in MODES[mode]]


@each_mode
@pytest.mark.parametrize("tau", [None, *TAUS])
def test_draws_by_rejection(scratch, mode, tau):
    # Scores within 4 tau of zero keep every chance of acceptance above exp(-2).
    check(vectors(4 * (tau or 1)), at(tau, mode))
    assert algorithms_used(scratch[0]) == {"rejection"}


@each_mode
@pytest.mark.parametrize("tau", [None, *TAUS])
def test_draws_by_table(scratch, mode, tau):
    check(vectors(3), at(tau, mode), copies=100, per_pair=256)
    if tau is not None:  # Without scores, rejection goes on for as long as its budget lasts.
        assert "table" in algorithms_used(scratch[0])


@each_mode
@pytest.mark.parametrize("tau", [0.01, 0.02])
def test_draws_that_change_algorithm_midway(scratch, mode, tau):
    check(vectors(30 * tau), at(tau, mode), copies=1000, per_pair=20)
    assert algorithms_used(scratch[0]) == {"rejection", "table"}


@each_mode
@pytest.mark.parametrize(("tau", "shift"), [(0.01, 5), (0.01, 200), (0.4, 90)])
def test_very_negative_scores(mode, tau, shift):
    table = vectors(2)
    table[:2, 0], table[2:, 0] = 1, -shift
    check(table, at(tau, mode), copies=500, per_pair=12)


@pytest.mark.parametrize("tau", [0.01, 0.4])
def test_the_pooled_test_notices_a_wrong_tau(tau):
    with pytest.raises(AssertionError, match="misfit"):
        check(vectors(4 * tau), [{"tau": tau}], claimed=[{"tau": 1.15 * tau}])


@each_mode
@pytest.mark.parametrize("tau", [None, 0.001])
@pytest.mark.parametrize("scale", [0, 30])
def test_one_unseen_item_takes_bounded_work(scratch, mode, tau, scale):
    sizes, last = (2000, 1000, 2000), [0, 2500, 4999]
    data = dataset(sizes, [np.delete(np.arange(5000), item) for item in last])
    weights = np.ones(5000)
    weights[last] = 0
    parts = [p | {"item_weights": weights} if "item_weights" in p else p for p in at(tau, mode)]
    built, drawn = build_engine("fused", data, scale), []
    # A kernel cannot be interrupted, so one that spins must not hold the main thread.
    thread = threading.Thread(
        target=lambda: drawn.append(built.sample([Negatives(**p) for p in parts], 0)), daemon=True
    )
    thread.start()
    thread.join(300)
    (triples,) = drawn
    assert triples[:, 2].tolist() == [last[user] for user in triples[:, 0].tolist()]
    # The generator's state grows by a constant, so it counts the random numbers that were used.
    used = int(scratch[0].state[0]) * pow(0x9E3779B97F4A7C15, -1, 2**64) % 2**64
    assert len(triples) == 3 * 4999 <= used < 15 * len(triples)


class LargestTensor(TorchDispatchMode):
    """Records the size of torch's largest allocation, which tracemalloc does not see."""

    bytes = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.bytes = max(self.bytes, result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("engine", ENGINES)
def test_sampling_holds_less_than_a_bit_per_user_and_item(engine):
    data = dataset((3000, 2000), [[user % 5000] for user in range(6000)])
    mixture = [Negatives(group_p=np.ones(2)), Negatives(tau=0.01)]
    with LargestTensor():  # Whatever is imported or compiled on first use is not the sampler's.
        build_engine(engine, ONE_OF_EACH).sample([Negatives(group_p=P), mixture[1]], 0)
    tracemalloc.start()
    try:
        with LargestTensor() as largest:
            triples = build_engine(engine, data).sample(mixture, 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert triples.nbytes <= max(peak, largest.bytes) < data.n_users * data.n_items / 8
