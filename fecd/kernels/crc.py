"""These kernels compute CRC-32C without its initial and final inversion, which makes it linear.

A row that ends in the little-endian remainder of its other bytes has remainder zero. So has that
row padded with zeros, and so has the XOR of any such rows.
"""

from typing import Any

import numpy as np

from fecd.kernels import cpu
from fecd.kernels.arrays import LANE, Bytes
from fecd.kernels.jit import cgutils, inline, inline_routine, intrinsic, ir, kernel, types
from fecd.kernels.lanes import (
    BYTE,
    WORD,
    and_lanes,
    emit_instruction,
    repeat_block,
    sum_blocks,
    word_as_lane,
)
from fecd.kernels.memory import lane_type, load64, load_lane, store32, xor_lanes

CRC_SIZE = 4
POLYNOMIAL = 0x82F63B78
"""This is castagnoli's polynomial, least significant bit first."""
_STREAM = 152
"""Each of three streams takes this many bytes, so three rounds cover most of an Ethernet frame."""


def _slicing_tables() -> np.typing.NDArray[np.uint32]:
    """Row n holds the remainder of each byte followed by n zero bytes."""
    tables = np.empty((8, 256), np.uint32)
    state = np.arange(256, dtype=np.uint32)
    for table in tables:
        for _ in range(8):
            state = (state >> 1) ^ (state & 1) * np.uint32(POLYNOMIAL)
        table[:] = state
    return tables


def _fold_factors() -> np.typing.NDArray[np.uint64]:
    """Row n holds the factors that move the two words of a 16-byte block n bytes further on."""
    value = 1 << 31
    for _ in range(33):  # a reflected carry-less product comes out multiplied by x**33
        carried = value >> 31
        value = (value ^ carried * POLYNOMIAL) << 1 | carried
    powers = [value]
    for _ in range(LANE + 8):
        powers.append((powers[-1] >> 8) ^ int(_TABLES[0, powers[-1] & 0xFF]))
    return np.array([*zip(powers[8:], powers, strict=False)], np.uint64)


def _skip_tables() -> np.typing.NDArray[np.uint32]:
    """Row n holds what each value of a remainder's byte n becomes after `_STREAM` zero bytes."""
    shifts = np.arange(0, 32, 8, dtype=np.uint32)
    tables = np.arange(256, dtype=np.uint32) << shifts[:, None]
    for _ in range(_STREAM // 8):
        terms = [_TABLES[7 - byte, (tables >> shifts[byte]) & 0xFF] for byte in range(CRC_SIZE)]
        tables = np.bitwise_xor.reduce(terms)
    return tables


_TABLES = _slicing_tables()
_SKIP_TABLES = _skip_tables()
_FACTORS = _fold_factors()
_FACTORS_TO_END = _FACTORS[LANE - 16 :: -16].copy()
"""This is a lane of factors that move each block of a lane onto its last."""
_KEEP = np.repeat(np.array([0xFF, 0], np.uint8), LANE)
"""The lane at `LANE - n` masks all but the first n bytes."""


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
"""This advances a remainder over one little-endian word."""


@inline_routine
def _extend_serially(state: int, data: Bytes, start: int, size: int) -> int:
    words_end, odd = start + (size & ~7), size & 7
    for at in range(start, words_end, 8):
        state = step(state, load64(data, at))
    if odd:  # leading zeros change nothing, so the odd bytes go in as the end of one word
        word = np.int64(state)
        for byte in range(odd):
            word ^= np.int64(data.flat[words_end + byte]) << (8 * byte)
        state = (state >> (8 * odd)) ^ step(0, np.uint64(word << (64 - 8 * odd)))
    return state


@inline
def _skip_stream(state: int) -> int:
    """Advances a remainder over `_STREAM` zero bytes."""
    moved = 0
    for byte in range(CRC_SIZE):
        moved ^= _SKIP_TABLES[byte, (state >> (8 * byte)) & 0xFF]
    return moved


@inline_routine
def _extend_by_streams(state: int, data: Bytes, start: int, size: int) -> int:
    """A step takes three cycles, so three independent streams run in the time of one."""
    rest = size % (3 * _STREAM)
    for block in range(start, start + size - rest, 3 * _STREAM):
        first = second = third = 0
        for at in range(block, block + _STREAM, 8):
            first = step(first, load64(data, at))
            second = step(second, load64(data, at + _STREAM))
            third = step(third, load64(data, at + 2 * _STREAM))
        state = _skip_stream(_skip_stream(_skip_stream(state) ^ first) ^ second) ^ third
    return _extend_serially(state, data, start + size - rest, rest)


@intrinsic
def _fold(_: Any, lane: Any, factors: Any) -> Any:
    """Returns, in each 16-byte block, the sum of two words' carry-less products by two factors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, register = "llvm.x86.pclmulqdq.512", ir.VectorType(WORD, 8)
        low, high = (emit_instruction(builder, name, register, args, BYTE(i)) for i in (0x00, 0x11))
        return builder.xor(low, high)

    return lane_type(lane_type, lane_type), emit


@inline_routine
def _move(lane: Any, distance: int) -> Any:
    """Returns a lane that has the same effect on the remainder `distance` bytes further on."""
    return _fold(lane, repeat_block(_FACTORS, 16 * distance))


@inline_routine
def _extend_by_folding(state: int, data: Bytes, start: int, size: int) -> int:
    """Carry-less multiplication folds each lane into the next, and the last into two words."""
    if size < LANE:
        return _extend_serially(state, data, start, size)
    head = size % LANE
    lane = and_lanes(load_lane(data, start), load_lane(_KEEP, LANE - head))
    lane = _move(xor_lanes(lane, word_as_lane(state)), head)
    lane = xor_lanes(lane, load_lane(data, start + head))
    for at in range(start + head + LANE, start + size, LANE):
        lane = xor_lanes(_move(lane, LANE), load_lane(data, at))
    low, high = sum_blocks(_fold(lane, load_lane(_FACTORS_TO_END, 0)))
    return step(step(0, low), high)


_extend = _extend_by_folding if cpu.LEVEL == "gfni" else _extend_by_streams


@inline_routine
def extend(state: int, data: Bytes, start: int, size: int) -> int:
    """Advances a remainder over `size` bytes at byte offset `start` of a contiguous array."""
    return _extend(np.int64(state), data, np.int64(start), np.int64(size))  # type: ignore[arg-type]


@kernel
def remainder(data: Bytes, start: int, size: int) -> int:
    return extend(0, data, start, size)


@kernel
def append_crcs(rows: Bytes, first: int, count: int, width: int) -> None:
    """Makes the last four of each row's `width` bytes the remainder of the others."""
    size = width - CRC_SIZE
    for row in range(first, first + count):
        start = row * rows.shape[1]
        store32(rows, start + size, extend(0, rows, start, size))
