"""This module names the array shapes that kernels share.

A *slab* holds one packet a row. Its rows are padded with zeros to a whole number of lanes.
A *bit matrix* keeps column j of a row in bit `j & 63` of word `j >> 6`.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Slab: TypeAlias = NDArray[np.uint8]
BitMatrix: TypeAlias = NDArray[np.uint64]
Indexes: TypeAlias = NDArray[np.int64]

LANE = 128
"""A kernel handles this many bytes at a time: two AVX-512 registers, or four of AVX2."""
CACHE_LINE = 64


def stride_for(width: int) -> int:
    return -(-width // LANE) * LANE


def check_slab(slab: Slab, rows: int, width: int) -> None:
    """Refuses a slab that is too small, since kernels write whole lanes and check no bounds."""
    if len(slab) < rows or slab.shape[1] < width or slab.shape[1] % LANE:
        raise ValueError(f"a slab of shape {slab.shape} cannot hold {rows} rows of {width} bytes")


def new_slab(rows: int, width: int) -> Slab:
    """Returns a slab of zeros whose rows start on cache lines."""
    stride = stride_for(width)
    memory = np.zeros(rows * stride + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + rows * stride].reshape(rows, stride)
