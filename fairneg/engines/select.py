"""Choose between the torch path and the fused path."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.backbones.base import Backbone
from fairneg.backbones.lightgcn import LightGCN
from fairneg.backbones.mf import MatrixFactorisation
from fairneg.config import TrainConfig
from fairneg.data import Dataset, Interactions
from fairneg.engines.base import Embeddings, Engine
from fairneg.engines.pytorch.engine import TorchEngine
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.metrics import Tally

# The kernels know these; any other backbone is trained by autograd.
FUSED_BACKBONES = (MatrixFactorisation, LightGCN)


class Ranker(Protocol):
    """Ranks the catalogue for a fixed set of users."""

    def tally(self, vectors: Embeddings, ks: Sequence[int]) -> Tally:
        """Count hits and exposure in every user's top k, for each k."""


def is_fused(engine: str, device: torch.device) -> bool:
    """Whether an `engine` setting means the fused path on `device`."""
    return engine != "torch" and device.type == "cpu"


def make_engine(config: TrainConfig, data: Dataset, model: Backbone) -> Engine:
    """The engine that trains `model` on its device."""
    if is_fused(config.engine, model.table.device) and type(model) in FUSED_BACKBONES:
        from fairneg.engines.fused.engine import FusedEngine  # A GPU worker never pays for numba.

        return FusedEngine(config, data, model)
    return TorchEngine(config, data, model)


def make_ranker(
    engine: str,
    device: torch.device,
    users: NDArray[np.int64],
    known: Interactions,
    held_out: Interactions,
) -> Ranker:
    """The ranker for an `engine` setting. Row r of `known` and `held_out` is user `users[r]`."""
    if is_fused(engine, device):
        from fairneg.engines.fused.ranking import FusedRanker

        return FusedRanker(users, known, held_out)
    return TorchRanker(users, known, held_out, device)
