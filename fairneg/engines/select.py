"""Choose between the torch engine and the fused engine."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.backbones.base import Backbone
from fairneg.backbones.lightgcn import LightGCN
from fairneg.backbones.mf import MatrixFactorisation
from fairneg.config import TrainConfig
from fairneg.data import Dataset, Interactions
from fairneg.engines.base import Engine, GroupTops
from fairneg.engines.pytorch.engine import TorchEngine
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import Scorer

# The fused engine supports these backbones; the torch engine trains all others.
FUSED_BACKBONES = (MatrixFactorisation, LightGCN)


class Ranker(Protocol):
    """Ranks the catalogue for a fixed set of users."""

    def count(self, scorer: Scorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""

    def top_by_group(
        self, scorer: Scorer, group_starts: NDArray[np.int64], k: int
    ) -> Iterator[tuple[int, GroupTops]]:
        """Yield the first row and each group's top k, for each block of users."""


def is_fused(engine: str, device: torch.device) -> bool:
    """Return True if an `engine` setting selects the fused engine on `device`."""
    return engine != "torch" and device.type == "cpu"


def make_engine(config: TrainConfig, data: Dataset, model: Backbone) -> Engine:
    """Create the engine that trains `model` on its device."""
    if is_fused(config.engine, model.table.device) and type(model) in FUSED_BACKBONES:
        from fairneg.engines.fused.engine import FusedEngine  # Lazy: numba is slow to import.

        return FusedEngine(config, data, model)
    return TorchEngine(config, data, model)


def make_ranker(
    engine: str,
    device: torch.device,
    users: NDArray[np.int64],
    known: Interactions,
    held_out: Interactions,
    threads: int = 1,
) -> Ranker:
    """Create the engine's ranker. Row r of `known` and `held_out` belongs to user `users[r]`."""
    if is_fused(engine, device):
        from fairneg.engines.fused.ranking import FusedRanker

        return FusedRanker(users, known, held_out, threads)
    return TorchRanker(users, known, held_out, device)
