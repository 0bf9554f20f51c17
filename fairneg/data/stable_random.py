"""Counter-based random numbers that do not depend on the NumPy version.

NumPy may change what its generators draw between releases. SplitMix64 (Steele et al. 2014) is
integer arithmetic, so a split made with it is the same everywhere.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def splitmix(states: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return the next SplitMix64 output for each state. Distinct states give distinct outputs."""
    bits = states + np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def random_bits(counters: ArrayLike, seed: int, stream: int = 0) -> NDArray[np.uint64]:
    """Return 64 random bits for each counter, independent across seeds and streams."""
    salt = splitmix(splitmix(np.array([seed], np.uint64)) + np.uint64(stream))
    return splitmix(splitmix(np.asarray(counters).astype(np.uint64)) ^ salt)


class RandomStream:
    """A seeded generator of random arrays. Each draw uses a new stream of `random_bits`."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        # Skip the first streams: the data split uses them, possibly with the same seed.
        self._stream = 100

    def uniform(self, size: int) -> NDArray[np.float64]:
        """Draw uniform numbers strictly between 0 and 1."""
        self._stream += 1
        bits = random_bits(np.arange(size), self._seed, self._stream)
        return ((bits >> np.uint64(12)) + 0.5) / 2.0**52

    def normal(self, size: int) -> NDArray[np.float64]:
        """Draw standard normal numbers with the Box-Muller transform."""
        return np.sqrt(-2 * np.log(self.uniform(size))) * np.cos(2 * np.pi * self.uniform(size))
