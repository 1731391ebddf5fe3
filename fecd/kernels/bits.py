"""Kernels use these helpers on single bits of words and of bit matrices."""

from typing import Any

import numpy as np

from fecd.kernels.arrays import BitMatrix
from fecd.kernels.jit import inline, intrinsic, ir, types

ONE = np.uint64(1)


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), emit


@inline
def words_for(bits: int) -> int:
    return (bits + 63) >> 6


@inline
def get_bit(matrix: BitMatrix, row: int, column: int) -> bool:
    return bool((matrix[row, column >> 6] >> np.uint64(column & 63)) & ONE)


@inline
def flip_bit(matrix: BitMatrix, row: int, column: int) -> None:
    matrix[row, column >> 6] ^= ONE << np.uint64(column & 63)
