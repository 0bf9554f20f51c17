"""Estimate the GPU memory of a sweep's largest run, from the shapes of its tensors."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import torch

from fairneg.data import Dataset
from fairneg.engines.base import block_size
from fairneg.methods.registry import find_method
from fairneg.settings.config import TrainConfig
from fairneg.training.resolve_config import resolve
from search_spaces import Arm
from search_spaces.dimensions import Choice, Dimension

# Both are allowances, not measurements: a process's CUDA context with its loaded kernels, and
# what torch's caching allocator holds beyond the live tensors.
CONTEXT_BYTES = 768 * 2**20
_ALLOCATOR_SLACK = 1.5
_SIZE_KEYS = ("dim", "batch_size", "negatives")
_FLOAT, _INDEX = 4, 8


def tensor_bytes(config: TrainConfig, data: Dataset) -> int:
    """Return an upper estimate of the peak bytes of one run's tensors on a GPU."""
    users, items, pairs = data.n_users, data.n_items, len(data.train)
    method, cuda = find_method(config.method), torch.device("cuda")
    # The interaction indices of the sampler, the evaluators and a graph.
    indices = _INDEX * (14 * pairs + 4 * users * len(data.membership.sampled_starts))
    # One block is live at a time: scores with their softmax and cumulative sums, or gathered rows.
    scores = 8 * _FLOAT * min(block_size(items, cuda), users) * items
    declared = method.peak_bytes(config, data)
    if declared is not None and not method.has_backbone:
        return declared + indices + scores
    triples = pairs * config.negatives
    gathered = 3 * _FLOAT * min(block_size(config.dim, cuda), triples) * config.dim
    # Weights, gradient, Adam's moments, the best epoch's copy, and a graph backbone's layers.
    tables = 14 * _FLOAT * (users + items) * config.dim
    # The Triton engine needs the most: six arrays of three entries per triple, as it sorts them.
    samples = 26 * _INDEX * triples
    if method.has_backbone:
        batch = 20 * _FLOAT * min(config.batch_size_for(pairs), triples) * config.dim
    else:
        # Without a backbone, assume that a batch is a dense users x items matrix.
        batch = 24 * _FLOAT * min(config.batch_size, users) * items
    return (declared or 0) + tables + indices + samples + max(scores, gathered, batch)


def _largest(dimension: Dimension) -> Any:
    return max(dimension.values) if isinstance(dimension, Choice) else int(dimension.high)


def largest_config(arm: Arm) -> TrainConfig:
    """Return the config in `arm`'s search space that needs the most memory."""
    sizes = {key: _largest(arm.space[key]) for key in _SIZE_KEYS if key in arm.space}
    if "max_batches" in arm.space:  # The fewest batches are the largest.
        limits = arm.space["max_batches"]
        fewest = filter(None, limits.values) if isinstance(limits, Choice) else [int(limits.low)]
        sizes["max_batches"] = min(fewest, default=None)
    return resolve(arm.settings(arm.start)).model_copy(update=sizes)


def run_bytes(arms: list[Arm], data: Dataset) -> int:
    """Return the GPU bytes that the largest config of any method needs, with process overhead."""
    peak = max(tensor_bytes(largest_config(arm), data) for arm in arms)
    return CONTEXT_BYTES + int(_ALLOCATOR_SLACK * peak)


def devices_for(settings: Mapping[str, Any]) -> set[str]:
    """Return the kinds of device, of `cpu` and `cuda`, that a config's settings allow."""
    device, engine = settings.get("device", "auto"), settings.get("engine", "auto")
    if device != "auto":
        return {"cpu" if device == "cpu" else "cuda"}
    return {"fused": {"cpu"}, "triton": {"cuda"}}.get(engine, {"cpu", "cuda"})


def _devices_in(arm: Arm) -> list[set[str]]:
    def values(key: str) -> list[Any]:
        return arm.space[key].grid() if key in arm.space else [arm.fixed.get(key, "auto")]

    pairs = product(values("device"), values("engine"))
    return [devices_for({"device": device, "engine": engine}) for device, engine in pairs]


def can_use_gpu(arm: Arm) -> bool:
    """Return whether any config in `arm`'s search space would use a GPU if it had one."""
    return any("cuda" in devices for devices in _devices_in(arm))


def needs_gpu(arm: Arm) -> bool:
    """Return whether any config in `arm`'s search space cannot run on a CPU."""
    return any("cpu" not in devices for devices in _devices_in(arm))
