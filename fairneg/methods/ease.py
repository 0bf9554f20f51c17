"""EASE (Steck, "Embarrassingly Shallow Autoencoders for Sparse Data", WWW 2019)."""

from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from pydantic import Field
from torch import Tensor

from fairneg.data import Dataset, Interactions
from fairneg.errors import DivergedError, argument
from fairneg.methods.base import MULTIPLY_ADDS
from fairneg.methods.closed_form import ClosedFormMethod
from fairneg.methods.pair_weights import RecencyConfig, pair_weights
from fairneg.scorers import ItemSimilarity
from fairneg.system.memory import GIB, total_memory

# The share of the machine's memory that one run may take.
_MEMORY_SHARE = 0.5
# Gram matrices beyond the latest are kept while all of them take no more than this.
_CACHE_BYTES = 2**28
_BLOCK_CELLS = 2**24

_grams: WeakKeyDictionary[Interactions, dict[tuple[float, str], Tensor]] = WeakKeyDictionary()


def _compute_gram(
    data: Dataset, user_power: float, device: torch.device, weights: NDArray | None = None
) -> Tensor:
    """Return R'R, with any `weights` on the entries of the second factor."""
    train = data.train
    entries = (train.counts[train.users] ** -user_power).astype(np.float32)
    shape = data.n_users, data.n_items
    matrix = scipy.sparse.csr_array((entries, train.items, train.starts), shape=shape)
    transposed, gram = matrix.T.tocsr(), torch.empty(data.n_items, data.n_items, device=device)
    if weights is not None:
        matrix.data = (entries * weights).astype(np.float32)
    # A block of rows at a time, since a sparse product that is full takes twice the dense memory.
    block = max(_BLOCK_CELLS // data.n_items, 1)
    for first in range(0, data.n_items, block):
        rows = (transposed[first : first + block] @ matrix).toarray()
        gram[first : first + block] = torch.tensor(rows, device=device)
    return gram


def gram_matrix(data: Dataset, user_power: float, device: torch.device) -> Tensor:
    """Return R'R, where R is the training matrix with each row over its user's degree^user_power.

    The matrix is cached for as long as the data lives, so do not change it in place.
    """
    cache, key = _grams.setdefault(data.train, {}), (user_power, str(device))
    if key not in cache:
        while cache and (len(cache) + 1) * 4 * data.n_items**2 > _CACHE_BYTES:
            del cache[next(iter(cache))]
        cache[key] = _compute_gram(data, user_power, device)
    return cache[key]


def fit_ease(
    data: Dataset,
    l2: float,
    user_power: float,
    item_power: float,
    device: torch.device,
    weights: NDArray | None = None,
) -> ItemSimilarity:
    """Solve the ridge regression that `Ease` describes."""
    gram = gram_matrix(data, user_power, device)
    degrees = np.maximum(np.bincount(data.train.items, minlength=data.n_items), 1)
    squares = torch.tensor(degrees ** (2.0 * item_power), device=device).float()
    # Normalising the items and undoing it in the scores is the same as a ridge per item, which
    # lets one Gram matrix serve every item_power.
    ridge = l2 * (gram.diagonal() / squares).mean() * squares
    matrix = gram.clone()
    matrix.diagonal().add_(ridge)
    matrix, failed = torch.linalg.cholesky_ex(matrix)
    if failed.item():
        raise DivergedError(f"ease's Gram matrix is singular. Raise l2 (now {l2:g}).")
    # The inverse is symmetric, and LAPACK returns it column by column.
    similarity = torch.cholesky_inverse(matrix).T.contiguous()
    del matrix
    if weights is None:
        similarity /= -similarity.diagonal().clone()
    else:
        # The free solution, less what the constraint of a zero diagonal takes from each column.
        inverse, similarity = (
            similarity,
            similarity @ _compute_gram(data, user_power, device, weights),
        )
        similarity -= inverse.mul_(similarity.diagonal() / inverse.diagonal())
    similarity.diagonal().zero_()
    return ItemSimilarity.of(similarity, data.train)


class EaseConfig(RecencyConfig):
    """EASE's settings. With both powers at 0 it is the model of the paper."""

    l2: float = Field(2.0, ge=1e-4, le=1e6)
    """The ridge penalty, as a multiple of the mean diagonal of the normalised Gram matrix."""
    user_power: float = Field(0.25, ge=0, le=1)
    """Each interaction is divided by its user's degree to this power."""
    item_power: float = Field(0.25, ge=0, le=1)
    """Each interaction is divided by its item's degree to this power."""

    def unused_settings(self) -> dict[str, str]:
        keys = {*ClosedFormMethod.unshared_settings, "max_disparity"} - {"l2"}
        return super().unused_settings() | dict.fromkeys(keys, "ease is fitted in one step")


class Ease(ClosedFormMethod):
    """A ridge regression of each item on all the others, with degree normalisation.

    With X the training matrix and Du, Di its degrees, R = Du^-user_power X Di^-item_power. B
    minimises |R - RB|^2 + ridge |B|^2 with a zero diagonal, and the scores are
    X Di^-item_power B Di^item_power. Time is cubic in the items, and memory quadratic.

    Weights multiply the entries of the target R, and not those of the inputs, so a
    history needs none when it is scored.
    """

    name = "ease"
    is_baseline = True
    uses_weights = True
    rerank_scale = "probability"
    Config = EaseConfig
    config: EaseConfig
    space: ClassVar = {
        "l2": {"low": 0.3, "high": 100, "log": True},
        "user_power": {"low": 0.0, "high": 0.75, "step": 0.125},
        "item_power": {"low": 0.0, "high": 0.75},
    }

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        needed, present = cls.peak_bytes(None, data), total_memory()
        if needed <= _MEMORY_SHARE * present:
            return None
        return (
            f"its item-by-item matrices for {data.n_items:,} items would need {needed / GIB:,.1f} "
            f"GiB, which is over half of this machine's {present / GIB:,.1f} GiB. Use "
            f"sparse_ease, or filter the data with {argument('k_core')}."
        )

    @classmethod
    def expected_seconds(cls, config: EaseConfig, data: Dataset) -> tuple[float, float]:
        history = len(data.train) / data.n_users
        return data.n_items**3 / MULTIPLY_ADDS, 8 * history * data.n_items / MULTIPLY_ADDS

    def fit(self) -> ItemSimilarity:
        config, data = self.config, self.data
        weights = pair_weights(data.train, config.recency)
        return fit_ease(data, config.l2, config.user_power, config.item_power, self.device, weights)
