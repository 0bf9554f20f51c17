"""A lower bound on each phase's time on this machine, from its arithmetic and memory traffic.

A phase's bound is its floating-point operations at the rate of a large matrix product, plus the
bytes that it reads and writes at the rate of a streaming loop over as much memory as it uses.
Sampling adds its random numbers, at NumPy's rate.
"""

import timeit

import numpy as np
import torch

from fairneg import Trainer
from fairneg.engines.fused.simd import padded
from fairneg.system.runtime import computing

_TRIPLE_BYTES = 24


def _min_seconds(work: object) -> float:
    with computing(1, 0, torch.device("cpu")):
        return min(timeit.repeat(work, number=5, repeat=20)) / 5


def flops_per_second() -> float:
    """Measure the rate of a float32 matrix product on one thread."""
    square = np.ones((768, 768), np.float32)
    other, out = square.copy(), square.copy()
    return 2 * 768**3 / _min_seconds(lambda: np.matmul(square, other, out=out))


def bytes_per_second(working_set: int) -> float:
    """Measure the bandwidth of `a += b` on one thread, counting two reads and one write."""
    a, b = torch.zeros(working_set // 8), torch.zeros(working_set // 8)
    return 1.5 * working_set / _min_seconds(lambda: a.add_(b))


def draws_per_second() -> float:
    """Measure the rate at which NumPy's default generator draws bounded integers."""
    generator = np.random.default_rng(0)
    return 2**14 / _min_seconds(lambda: generator.integers(1000, size=2**14))


def _scored_per_triple(trainer: Trainer) -> float:
    """Return how many scores rejection sampling needs per triple, at the current weights."""
    config, (users, items) = trainer.config, trainer.method.embeddings()
    if not hasattr(config, "beta"):
        return 0
    acceptance = (((users @ items.T).sigmoid() - 1) / config.tau).exp().mean(1).numpy()
    return (1 - config.beta) * np.average(1 / acceptance, weights=trainer.data.train.counts)


def phase_bounds(trainer: Trainer) -> dict[str, float]:
    """Return the lower bound in seconds for each phase of the fused engine's epoch."""
    config, data = trainer.config, trainer.data
    pairs, width, rows = len(data.train), padded(config.dim), data.n_users + data.n_items
    row, batches = 4 * width, -(-pairs // config.batch_size)
    triples = trainer.method.engine.sample(trainer.method.negatives(), 0).numpy()
    batch = triples[: config.batch_size]
    users = np.unique(batch[:, 0])
    stepped = len(users) + len(np.unique(batch[:, 1:]))
    forward = forward_backward = 0.0
    if config.backbone == "lightgcn":
        dense = (config.layers - 1) * data.n_items**2
        forward = 2 * width * (dense + 2 * pairs)
        forward_backward = 4 * width * (dense + pairs + data.train.counts[users].sum())
    if config.optimizer == "adam" or forward:
        stepped = rows
    cells, scored = trainer.data.valid.counts.astype(bool).sum() * data.n_items, pairs
    scored *= _scored_per_triple(trainer)
    # A triple reads three rows, and reads and writes three of the gradient. Adam reads and writes
    # the weights and both moments. A score is written once and read twice.
    work = {
        "sample": (2 * width * scored + forward, 5 * _TRIPLE_BYTES * pairs + row * scored),
        "train": (batches * forward_backward, row * (9 * pairs + 6 * batches * stepped)),
        "validate": (2 * config.dim * cells, 12 * cells),
        "gbce": (2 * width * pairs + forward, row * pairs),
    }
    flops, traffic = flops_per_second(), bytes_per_second(4 * rows * row)
    bounds = {phase: ops / flops + moved / traffic for phase, (ops, moved) in work.items()}
    # Random numbers per pair: an item and a shuffle position. Mixup sampling adds a coin flip and a
    # group per pair, and two numbers per rejection-sampling proposal.
    bounds["sample"] += (pairs * (4 if scored else 2) + 2 * scored) / draws_per_second()
    return bounds
