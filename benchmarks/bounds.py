"""The least time that a phase could take on this machine, from its arithmetic and its traffic.

A phase's bound is its floating-point operations at the rate of a large matrix product, plus the
bytes that it reads and writes at the rate of a streaming loop over as much memory as it uses.
Sampling adds its random numbers, at NumPy's rate.
"""

import timeit

import numpy as np
import torch

from fairneg import Trainer
from fairneg.engines.fused.simd import padded
from fairneg.runtime import computing

_TRIPLE_BYTES = 24


def _best(work: object) -> float:
    with computing(1, 0, torch.device("cpu")):
        return min(timeit.repeat(work, number=5, repeat=20)) / 5


def flops_per_second() -> float:
    """The rate of a float32 matrix product on one thread."""
    square = np.ones((768, 768), np.float32)
    other, out = square.copy(), square.copy()
    return 2 * 768**3 / _best(lambda: np.matmul(square, other, out=out))


def bytes_per_second(working_set: int) -> float:
    """The rate of `a += b` on one thread, counting its two reads and its write."""
    a, b = torch.zeros(working_set // 8), torch.zeros(working_set // 8)
    return 1.5 * working_set / _best(lambda: a.add_(b))


def draws_per_second() -> float:
    """The rate at which NumPy's default generator draws integers below a bound."""
    generator = np.random.default_rng(0)
    return 2**14 / _best(lambda: generator.integers(1000, size=2**14))


def _scored_per_triple(trainer: Trainer) -> float:
    """How many scores rejection sampling needs per triple, at the model's present weights."""
    config, (users, items) = trainer.config, trainer.method.embeddings()
    if not hasattr(config, "beta"):
        return 0
    kept = (((users @ items.T).sigmoid() - 1) / config.tau).exp().mean(1).numpy()
    return (1 - config.beta) * np.average(1 / kept, weights=trainer.data.train.counts)


def phase_bounds(trainer: Trainer) -> dict[str, float]:
    """The bound of each phase of the fused path's epoch, in seconds."""
    config, data = trainer.config, trainer.data
    pairs, width, rows = len(data.train), padded(config.dim), data.n_users + data.n_items
    row, batches = 4 * width, -(-pairs // config.batch_size)
    triples = trainer.method.engine.sample(trainer.method.negatives(), 0).numpy()
    batch = triples[: config.batch_size]
    users = np.unique(batch[:, 0])
    stepped = len(users) + len(np.unique(batch[:, 1:]))
    forward = both_ways = 0.0
    if config.backbone == "lightgcn":
        dense = (config.layers - 1) * data.n_items**2
        forward = 2 * width * (dense + 2 * pairs)
        both_ways = 4 * width * (dense + pairs + data.train.counts[users].sum())
    if config.optimizer == "adam" or forward:
        stepped = rows
    cells, scored = trainer.data.valid.counts.astype(bool).sum() * data.n_items, pairs
    scored *= _scored_per_triple(trainer)
    # A triple reads three rows, and reads and writes three of the gradient. Adam reads and writes
    # the weights and both moments. A score is written once and read twice.
    work = {
        "sample": (2 * width * scored + forward, 5 * _TRIPLE_BYTES * pairs + row * scored),
        "train": (batches * both_ways, row * (9 * pairs + 6 * batches * stepped)),
        "validate": (2 * config.dim * cells, 12 * cells),
        "gbce": (2 * width * pairs + forward, row * pairs),
    }
    flops, traffic = flops_per_second(), bytes_per_second(4 * rows * row)
    least = {phase: ops / flops + moved / traffic for phase, (ops, moved) in work.items()}
    # An item and a place in the shuffle; a mixup adds a coin and a group, and two per proposal.
    least["sample"] += (pairs * (4 if scored else 2) + 2 * scored) / draws_per_second()
    return least
