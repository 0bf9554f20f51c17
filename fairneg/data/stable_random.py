"""Random numbers as a function of a seed and a counter.

NumPy may change what its generators draw between releases. SplitMix64 (Steele et al. 2014) is
integer arithmetic, so a split made with it is the same everywhere.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def splitmix(states: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output of SplitMix64 that follows each state. No two states share one."""
    bits = states + np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def random_bits(counters: ArrayLike, seed: int, stream: int = 0) -> NDArray[np.uint64]:
    """64 bits for each counter; unrelated between seeds and between streams."""
    salt = splitmix(splitmix(np.array([seed], np.uint64)) + np.uint64(stream))
    return splitmix(splitmix(np.asarray(counters).astype(np.uint64)) ^ salt)


class Draws:
    """A sequence of random arrays."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        # The split uses the first streams, and may be given the same seed.
        self._stream = 100

    def uniform(self, size: int) -> NDArray[np.float64]:
        """Numbers strictly between 0 and 1."""
        self._stream += 1
        bits = random_bits(np.arange(size), self._seed, self._stream)
        return ((bits >> np.uint64(12)) + 0.5) / 2.0**52

    def normal(self, size: int) -> NDArray[np.float64]:
        """Standard normal numbers, by the Box-Muller transform."""
        return np.sqrt(-2 * np.log(self.uniform(size))) * np.cos(2 * np.pi * self.uniform(size))
