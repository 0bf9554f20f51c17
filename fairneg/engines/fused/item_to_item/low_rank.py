"""The leading singular vectors of the normalised interaction matrix, by subspace iteration."""

from functools import partial
from itertools import pairwise

import numpy as np

from fairneg.data import Interactions
from fairneg.engines.fused.products import gather_product
from fairneg.engines.fused.simd import Floats, padded
from fairneg.engines.fused.threads import run_together, split_evenly, useful_threads
from fairneg.system.runtime import one_blas_thread

_ITERATIONS, _SPARE_VECTORS = 4, 32
# In float32, a direction whose squared length is below this share of the longest is rounding.
_NOISE = 1e-6


def _product(pairs: Interactions, values: Floats, source: Floats, threads: int) -> Floats:
    out = np.empty((len(pairs.counts), source.shape[1]), np.float32)
    product = partial(gather_product, pairs.starts, pairs.items, values)
    threads = useful_threads(threads, len(values) * source.shape[1])
    shares = (np.arange(*ends) for ends in pairwise(split_evenly(pairs.starts, threads)))
    run_together([partial(product, rows, source, source[:0], 1.0, out) for rows in shares])
    return out


def _orthonormal(vectors: Floats) -> Floats:
    """Return a basis of the columns' span, longest direction first, and zeros beyond its rank."""
    squares, axes = np.linalg.eigh((vectors.T @ vectors).astype(np.float64))
    lengths = np.sqrt(np.where(squares > _NOISE * squares[-1], squares, np.inf))
    return vectors @ (axes / lengths)[:, ::-1].astype(np.float32)


def singular_vectors(
    train: Interactions, n_items: int, power: float, rank: int, threads: int
) -> Floats:
    """Return about the (items, rank) leading right singular vectors of Du^-power X Di^-power."""
    by_item = Interactions.from_pairs(train.items, train.users, n_items)
    sides = [
        (pairs, ((pairs.counts[pairs.users] * other.counts[pairs.items]) ** -power).astype("f4"))
        for pairs, other in ((train, by_item), (by_item, train))
    ]
    shape = n_items, padded(min(rank + _SPARE_VECTORS, n_items))
    vectors = np.random.default_rng(0).standard_normal(shape, np.float32)
    with one_blas_thread():
        for _ in range(_ITERATIONS):
            for pairs, values in sides:
                vectors = _product(pairs, values, vectors, threads)
            vectors = _orthonormal(vectors)
    return vectors[:, :rank].copy()
