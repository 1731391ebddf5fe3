"""The scrambler makes any data look random, since a run of equal bits upsets a modem."""

import functools

import numpy as np
from blake3 import blake3

from fecd.soft.algebra import Bits


@functools.lru_cache(maxsize=16)
def scrambling(bits: int) -> Bits:
    """Returns the start of the sequence that is XORed onto a frame, from after its sync word."""
    sequence = blake3(b"fecd 1 scrambler").digest(-(-bits // 8))
    return np.unpackbits(np.frombuffer(sequence, np.uint8), count=bits)
