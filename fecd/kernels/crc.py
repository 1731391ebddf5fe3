"""CRC-32C without its initial and final inversion, which makes it linear.

A row that ends in the little-endian remainder of its other bytes has remainder zero. So has that
row padded with zeros, and so has the XOR of any such rows.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fecd.kernels import cpu
from fecd.kernels.arrays import Bytes
from fecd.kernels.jit import inline, intrinsic, kernel
from fecd.kernels.memory import load64, store32

CRC_SIZE = 4
POLYNOMIAL = 0x82F63B78
"""Castagnoli's polynomial, least significant bit first."""


def _slicing_tables() -> np.typing.NDArray[np.uint32]:
    """Row n holds the remainder of each byte followed by n zero bytes."""
    tables = np.empty((8, 256), np.uint32)
    state = np.arange(256, dtype=np.uint32)
    for table in tables:
        for _ in range(8):
            state = (state >> 1) ^ (state & 1) * np.uint32(POLYNOMIAL)
        table[:] = state
    return tables


_TABLES = _slicing_tables()


@intrinsic
def _step_by_instruction(_: Any, state: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 2)
        name = "llvm.x86.sse42.crc32.64.64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return types.int64(types.int64, types.uint64), emit


@inline
def _step_by_table(state: int, word: np.uint64) -> int:
    mixed = np.int64(word) ^ state
    state = 0
    for byte in range(8):
        state ^= _TABLES[7 - byte, (mixed >> (8 * byte)) & 0xFF]
    return state


step = _step_by_table if cpu.LEVEL == "portable" else _step_by_instruction
"""Advance a remainder over one little-endian word."""


@inline
def extend(state: int, data: Bytes, start: int, size: int) -> int:
    """Advance a remainder over `size` bytes at byte offset `start` of a contiguous array."""
    words_end = start + (size & ~7)
    for at in range(start, words_end, 8):
        state = step(state, load64(data, at))
    for at in range(words_end, start + size):
        state = (state >> 8) ^ _TABLES[0, (state ^ data.flat[at]) & 0xFF]
    return state


@kernel
def remainder(data: Bytes, start: int, size: int) -> int:
    return extend(0, data, start, size)


@kernel
def append_crcs(rows: Bytes, first: int, count: int, width: int) -> None:
    """Make the last four of each row's `width` bytes the remainder of the others."""
    size = width - CRC_SIZE
    for row in range(first, first + count):
        start = row * rows.shape[1]
        store32(rows, start + size, extend(0, rows, start, size))
