"""This is XXH64 (Yann Collet's specification, version 0.2), for kernels that check every packet.

A call to a hashing library from Python would cost more than all the rest of a packet's way.
"""

import numpy as np

from fecd.kernels.arrays import Bytes
from fecd.kernels.jit import inline, routine
from fecd.kernels.memory import load32, load64

_P1, _P2 = np.uint64(0x9E3779B185EBCA87), np.uint64(0xC2B2AE3D27D4EB4F)
_P3, _P4 = np.uint64(0x165667B19E3779F9), np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_ZERO = np.uint64(0)
_STRIPE = 32


@inline
def _rotate(word: np.uint64, bits: int) -> np.uint64:
    return word << np.uint64(bits) | word >> np.uint64(64 - bits)


@inline
def _round(total: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(total + word * _P2, 31) * _P1


@inline
def _merge(total: np.uint64, lane: np.uint64) -> np.uint64:
    return (total ^ _round(_ZERO, lane)) * _P1 + _P4


@routine
def xxh64(data: Bytes, start: int, size: int, seed: np.uint64) -> np.uint64:
    """Returns the hash of `size` bytes at byte offset `start` of a contiguous array."""
    end, stripes_end = start + size, start + size - size % _STRIPE
    total = seed + _P5
    if size >= _STRIPE:
        a, b, c, d = seed + _P1 + _P2, seed + _P2, seed, seed - _P1
        for at in range(start, stripes_end, _STRIPE):
            a, b = _round(a, load64(data, at)), _round(b, load64(data, at + 8))
            c, d = _round(c, load64(data, at + 16)), _round(d, load64(data, at + 24))
        total = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
        total = _merge(_merge(_merge(_merge(total, a), b), c), d)
    total += np.uint64(size)
    for at in range(stripes_end, end - 7, 8):
        total = _rotate(total ^ _round(_ZERO, load64(data, at)), 27) * _P1 + _P4
    if size & 4:
        total = _rotate(total ^ np.uint64(load32(data, end - size % 8)) * _P1, 23) * _P2 + _P3
    for at in range(end - size % 4, end):
        total = _rotate(total ^ np.uint64(data.flat[at]) * _P5, 11) * _P1
    total = (total ^ total >> np.uint64(33)) * _P2
    total = (total ^ total >> np.uint64(29)) * _P3
    return total ^ total >> np.uint64(32)
