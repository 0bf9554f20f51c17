"""EASE with a bounded number of weights per item, for large catalogues."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field

from fairneg.data import Dataset, Interactions
from fairneg.methods.base import MULTIPLY_ADDS
from fairneg.methods.closed_form import ClosedFormMethod
from fairneg.methods.ease import EaseConfig
from fairneg.methods.pair_weights import pair_weights
from fairneg.scorers.sparse_similarity import SparseSimilarity
from fairneg.system.memory import require_memory

if TYPE_CHECKING:
    from fairneg.engines.fused.item_to_item.sparse_regression import SparseGram

Part = TypeVar("Part")

# The graph filter divides each interaction by both of its degrees to this power.
_FILTER_POWER = 0.35
# A regression ends when its residual has shrunk to this share.
_TOLERANCE = 0.02
# Per neighbour: its key, its copy in the Gram matrix's triangle, and its weight in two layouts.
_BYTES_PER_WEIGHT = 32
_BLOCK_ITEMS = 128

# By training split and builder, the settings and the part that a sweep's next config may reuse.
_parts: WeakKeyDictionary[Interactions, dict[object, tuple[object, Any]]] = WeakKeyDictionary()


class SparseEaseConfig(EaseConfig):
    """The settings of sparse EASE. Its powers and `l2` mean what those of `ease` do."""

    l2: float = Field(8.0, ge=1e-4, le=1e6)
    """The ridge penalty, as a multiple of the mean diagonal of the normalised Gram matrix."""
    neighbours: int = Field(300, ge=1, le=8192)
    """The most items that an item's score is computed from."""
    popularity_discount: float = Field(0.0, ge=-1, le=1)
    """Each item's score is divided by its degree to this power."""
    rank: int = Field(0, ge=0, le=2048)
    """The rank of an added low-pass graph filter. It makes scoring cost users x items x rank."""
    rank_weight: float = Field(1.0, ge=0, le=1e3)
    """The weight of that filter."""

    def unused_settings(self) -> dict[str, str]:
        unused = {} if self.rank else {"rank_weight": "`rank: 0` adds no graph filter"}
        return super().unused_settings() | unused


def _with_targets(
    gram: "SparseGram", train: Interactions, targets: NDArray, config: SparseEaseConfig
) -> "SparseGram":
    """Return a copy whose `neighbours`, the right-hand sides, are those of weighted targets."""
    from fairneg.engines.fused import sparse_top_k, threads
    from fairneg.engines.fused.item_to_item import neighbourhoods

    n_items, k = gram.neighbours.shape
    users = Interactions.from_pairs(train.items, train.users, n_items)
    values = targets * train.counts[train.users] ** (-2.0 * config.user_power)
    values = values[train.items.argsort(kind="stable")].astype(np.float32)
    inputs = sparse_top_k.Csr(users.starts, users.items, values), train.starts, train.items
    weighted = copy(gram)
    weighted.neighbours = np.empty_like(gram.neighbours)

    def work(firsts: Iterator[int]) -> None:
        sums, touched = np.zeros(n_items, np.float32), np.empty(n_items + 1, np.int32)
        keys = np.empty(4 * k, np.int64)
        for first in firsts:
            out = weighted.neighbours[first : first + _BLOCK_ITEMS]
            neighbourhoods.nearest_items(first, *inputs, gram.scales, sums, touched, keys, out)

    count = threads.useful_threads(config.threads, 1024 * len(train))
    threads.share_blocks(n_items, _BLOCK_ITEMS, count, work)
    return weighted


class SparseEase(ClosedFormMethod):
    """The ridge regression of `Ease`, of each item on its nearest items only.

    The Gram matrix keeps each row's largest entries, and each regression takes a few steps of
    conjugate gradients. Related: fsSLIM (Ning and Karypis 2011) and Steck's sparse Markov random
    field (2019). The graph filter projects on the leading singular vectors of the normalised
    interactions, as in GF-CF (Shen et al. 2021). It is fitted on the CPU, whatever the device.

    Weights are the regressions' targets, as in `Ease`. The filter takes each item's mean weight.
    """

    name = "sparse_ease"
    is_baseline = True
    uses_weights = True
    rerank_scale = "probability"
    Config = SparseEaseConfig
    config: SparseEaseConfig
    space: ClassVar = {
        "rank": [0, 256],
        "rank_weight": {"low": 0.2, "high": 4, "log": True},
        "l2": {"low": 1, "high": 100, "log": True},
        "user_power": [0.125, 0.25, 0.375],
        "item_power": {"low": 0.0, "high": 0.6},
        "popularity_discount": {"low": -0.1, "high": 0.3},
    }

    @classmethod
    def peak_bytes(cls, config: SparseEaseConfig, data: Dataset) -> int:
        weights = data.n_items * min(config.neighbours, data.n_items)
        return _BYTES_PER_WEIGHT * weights + 4 * config.rank * (data.n_users + 5 * data.n_items)

    @classmethod
    def expected_seconds(cls, config: SparseEaseConfig, data: Dataset) -> tuple[float, float]:
        fit = data.n_items * (50 * config.neighbours**2 + 20 * config.rank**2)
        return fit / MULTIPLY_ADDS, data.n_items * (config.rank + 16) / MULTIPLY_ADDS

    def _shared(self, build: Callable[..., Part], *settings: float) -> Part:
        """Build a part of the model, or reuse the latest one of its kind for this data."""
        data, cache = self.data, _parts.setdefault(self.data.train, {})
        if cache.get(build, (None,))[0] != settings:
            cache.pop(build, None)
            cache[build] = settings, build(data.train, data.n_items, *settings, self.config.threads)
        return cache[build][1]

    def fit(self) -> SparseSimilarity:
        # Lazy: numba is slow.
        from fairneg.engines.fused.item_to_item.low_rank import singular_vectors
        from fairneg.engines.fused.item_to_item.sparse_regression import SparseGram

        config, data = self.config, self.data
        what = f"sparse_ease with {config.neighbours:,} neighbours for {data.n_items:,} items"
        require_memory(self.peak_bytes(config, data) / 2, what, "Lower neighbours.")
        gram = self._shared(SparseGram, config.user_power, min(config.neighbours, data.n_items))
        # As in `ease`, any normalisation of the items is the same as a ridge per item.
        squares = (gram.degrees**config.item_power * gram.scales) ** 2
        ridge = config.l2 * (gram.diagonal / squares).mean() * squares
        if (targets := pair_weights(data.train, config.recency)) is not None:
            gram = _with_targets(gram, data.train, targets, config)
        weights = gram.regress(ridge.astype(np.float32), _TOLERANCE, config.threads)
        # The weights are for normalised items, so rows and columns are scaled back.
        columns = (gram.degrees**-config.popularity_discount / gram.scales).astype(np.float32)
        weights *= columns[:, None]
        starts, items, values = gram.by_neighbour(weights, config.threads)
        vectors = np.zeros((data.n_items, 0), np.float32)
        if config.rank:
            vectors = self._shared(singular_vectors, _FILTER_POWER, config.rank)
        if targets is not None:
            columns *= np.bincount(data.train.items, targets, data.n_items) / gram.degrees
        factors = vectors * gram.scales[:, None], vectors * (config.rank_weight * columns)[:, None]
        history = data.train.starts.copy(), data.train.items.astype(np.int64)
        arrays = starts, items, values, *factors, *history
        return SparseSimilarity(*(torch.from_numpy(each).to(self.device) for each in arrays))
