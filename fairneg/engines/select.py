"""Choose the engine for a device, and fall back to torch where the Triton engine fails."""

import logging
from collections.abc import Callable, Hashable

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.backbones.base import Backbone
from fairneg.backbones.lightgcn import LightGCN
from fairneg.backbones.mf import MatrixFactorisation
from fairneg.data import Dataset, Interactions
from fairneg.engines import self_check
from fairneg.engines.base import Engine, Ranker, RankerFactory
from fairneg.engines.devices import first_line, is_out_of_memory, launcher_problem
from fairneg.engines.pytorch.engine import TorchEngine
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.settings.config import TrainConfig

log = logging.getLogger(__name__)

# The fused and the Triton engine have kernels for these backbones; torch trains all others.
KERNEL_BACKBONES = (MatrixFactorisation, LightGCN)
_AUTO = {"cpu": "fused", "cuda": "triton"}

# By device, the warning that this process gave when it stopped using Triton there.
fallbacks: dict[torch.device, str] = {}
_passed: set[Hashable] = set()


def preferred_engine(engine: str, device: torch.device) -> str:
    """Return the engine that an `engine` setting asks for on `device`."""
    return _AUTO.get(device.type, "torch") if engine == "auto" else engine


def engine_class(name: str) -> type[Engine]:
    """Import an engine. Numba is slow to import, and Triton may be missing."""
    if name == "fused":
        from fairneg.engines.fused.engine import FusedEngine

        return FusedEngine
    if name == "triton":
        from fairneg.engines.triton.engine import TritonEngine

        return TritonEngine
    return TorchEngine


def _triton_ranker() -> RankerFactory:
    from fairneg.engines.triton.ranking import TritonRanker

    return TritonRanker


def _triton_passes(device: torch.device, subject: Hashable, check: Callable[[], None]) -> bool:
    """Run a check once per process. The first failure ends the use of Triton on the device."""
    if device not in fallbacks and (device, subject) not in _passed:
        try:
            check()
            _passed.add((device, subject))
        except Exception as error:
            if is_out_of_memory(error):  # That says nothing about the kernels.
                raise
            cause = (device.type == "cuda" and launcher_problem()) or first_line(error)
            fallbacks[device] = (
                f"The Triton engine cannot be used on {device} ({cause}), so the "
                "slower torch engine runs there. engine=torch skips this check."
            )
            log.warning("%s", fallbacks[device])
    return device not in fallbacks


def make_engine(config: TrainConfig, data: Dataset, model: Backbone) -> Engine:
    """Create the engine that trains `model` on its device."""
    device = model.table.device
    name = preferred_engine(config.engine, device) if type(model) in KERNEL_BACKBONES else "torch"
    if name == "triton" and config.loss == "softmax":  # It has no kernels for that.
        name = "torch"
    if name == "triton" and not _triton_passes(
        device,
        (type(model), config.dim, config.optimizer),
        lambda: self_check.check_engine(engine_class("triton"), config, device),
    ):
        name = "torch"
    return engine_class(name)(config, data, model)


def make_ranker(
    engine: str,
    device: torch.device,
    users: NDArray[np.int64],
    known: Interactions,
    held_out: Interactions,
    threads: int = 1,
) -> Ranker:
    """Create the engine's ranker. Row r of `known` and `held_out` belongs to user `users[r]`."""
    name = preferred_engine(engine, device)
    if name == "fused":
        from fairneg.engines.fused.ranking import FusedRanker

        return FusedRanker(users, known, held_out, threads)
    if name == "triton" and _triton_passes(
        device, "ranker", lambda: self_check.check_ranker(_triton_ranker(), device)
    ):
        return _triton_ranker()(users, known, held_out, device)
    return TorchRanker(users, known, held_out, device)
