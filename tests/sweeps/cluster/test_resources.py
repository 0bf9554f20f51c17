import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from fairneg.engines import base
from fairneg.methods.registry import builtin_methods
from fairneg.training.resolve_config import resolve
from fairneg.training.trainer import Trainer, train
from sweeps import plan_sweep
from sweeps.cluster import gpu_memory, node_probe
from sweeps.cluster.resources import count_fitting_runs, runs_per_gpu
from tests.support.datasets import random_dataset
from tests.support.sweeps import TINY_SPEC

INF = float("inf")


class Peak(TorchDispatchMode):
    """Tracks the peak bytes of the tensors that torch's operators create."""

    def __init__(self):
        super().__init__()
        self.live, self.bytes = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self.live[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.bytes = max(self.bytes, sum(self.live.values()))
        return result


@pytest.fixture(scope="module")
def data():
    return random_dataset(0, 300, [250, 250], density=0.05)


@pytest.mark.parametrize("method", builtin_methods())
@pytest.mark.parametrize("sizes", [{"dim": 8, "negatives": 4}, {"dim": 256}])
def test_the_estimate_bounds_the_tensors_of_a_real_run(data, method, sizes, monkeypatch):
    monkeypatch.setattr(base, "_BLOCK_CELLS", {})  # Use a GPU's block sizes.
    settings = {"method": method, "engine": "torch", "device": "cpu", "epochs": 2} | sizes
    if builtin_methods()[method].has_backbone:
        settings |= {"backbone": "lightgcn", "batch_size": 4096}
    with Peak() as peak:
        trainer = Trainer(data, settings)
        while not trainer.done:
            trainer.step()
    assert peak.bytes <= gpu_memory.tensor_bytes(resolve(settings), data) <= 8 * peak.bytes


@pytest.mark.parametrize(
    "method",
    [name for name, m in builtin_methods().items() if "batch_size" in m.unshared_settings],
)
@pytest.mark.parametrize(("users", "items"), [(20, 900), (900, 20)])
def test_a_declared_need_bounds_a_run_whatever_the_shape_of_the_data(method, users, items):
    data = random_dataset(0, users, [items // 2] * 2, density=0.2)
    settings = {"method": method, "engine": "torch", "epochs": 2, "ks": 5, "rerank": 0.1}
    with Peak() as peak:
        train(data, settings, device="cpu")
    assert peak.bytes <= gpu_memory.tensor_bytes(resolve(settings), data) <= 8 * peak.bytes


def test_the_largest_config_of_the_space_counts(tiny, tmp_path):
    def estimate(dim):
        spec = TINY_SPEC | {"base": {"ks": [5]}, "space": {"dim": dim}}
        plan = plan_sweep(spec, data=tiny, out=tmp_path / "out")
        return gpu_memory.run_bytes(plan.arms, plan.data)

    assert estimate({"low": 8, "high": 512}) == estimate([512, 8]) > estimate([8, 64])


@pytest.mark.parametrize(
    ("setting", "usable"), [("lr=0.1", True), ("device=cpu", False), ("engine=fused", False)]
)
def test_runs_that_are_bound_to_the_cpu_take_no_gpu(tiny, tmp_path, setting, usable):
    plan = plan_sweep(TINY_SPEC, data=tiny, out=tmp_path / "out", overrides=[f"base.{setting}"])
    assert {gpu_memory.can_use_gpu(arm) for arm in plan.arms} == {usable}


@pytest.mark.parametrize(
    ("run", "cpus", "limit", "count"),
    [(5, 64, INF, 3), (20, 64, INF, 1), (1, 64, INF, 8), (1, 8, INF, 2), (1, 64, 4, 1)],
)
def test_memory_cpus_and_concurrency_each_limit_the_packing(run, cpus, limit, count):
    assert runs_per_gpu(run, 16, 1, limit, [{"CPU": cpus, "GPU": 4}]) == count


def test_a_fraction_may_span_cpus_but_not_gpus():
    assert count_fitting_runs({"CPU": 0.4}, [{"CPU": 2}]) == 5
    assert count_fitting_runs({"CPU": 1, "GPU": 0.4}, [{"CPU": 8, "GPU": 2}, {"CPU": 8}]) == 4


def test_a_missing_package_is_an_error_and_another_build_of_torch_is_ignored():
    expected = node_probe.software() | {"torch": "2.13.0+cpu"}

    def check(**versions):
        probe = {"versions": expected | versions, "import_error": None}
        return node_probe.faults(probe, expected), node_probe.differences(probe, expected)

    assert check(torch="2.13.0+cu130") == ([], [])
    assert check(torch="2.12.0") == ([], ["torch 2.12.0 (driver: 2.13.0+cpu)"])
    assert check(fairneg=None, numba=None)[0] == ["lacks fairneg, numba"]
