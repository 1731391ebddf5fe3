"""This is an ideal BPSK channel, with white Gaussian noise and nothing else."""

import numpy as np
from numpy.typing import NDArray


def symbols_of(data: bytes) -> NDArray[np.float64]:
    """Returns +1 for each 0 and -1 for each 1, with the highest bit of a byte first."""
    return 1.0 - 2.0 * np.unpackbits(np.frombuffer(data, np.uint8))


def noisy(symbols: NDArray[np.float64], esn0: float, seed: int) -> NDArray[np.float64]:
    """Adds noise for an Es/N0 in decibels."""
    deviation = (2 * 10 ** (esn0 / 10)) ** -0.5
    return symbols + np.random.default_rng(seed).normal(0, deviation, len(symbols))
