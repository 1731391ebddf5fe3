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
from fecd.kernels.arrays import LANE, Bytes
from fecd.kernels.jit import inline, intrinsic, kernel
from fecd.kernels.lanes import BYTE, LANE_WORDS, WORD, emit_instruction, emit_pick
from fecd.kernels.memory import lane_type, load64, load_lane, store32, xor_lanes

CRC_SIZE = 4
POLYNOMIAL = 0x82F63B78
"""Castagnoli's polynomial, least significant bit first."""
_STREAM = 152
"""Bytes of each of three streams: three rounds cover nearly all of an Ethernet-sized packet."""


def _slicing_tables() -> np.typing.NDArray[np.uint32]:
    """Row n holds the remainder of each byte followed by n zero bytes."""
    tables = np.empty((8, 256), np.uint32)
    state = np.arange(256, dtype=np.uint32)
    for table in tables:
        for _ in range(8):
            state = (state >> 1) ^ (state & 1) * np.uint32(POLYNOMIAL)
        table[:] = state
    return tables


def _power(exponent: int) -> int:
    """x to this power, which may be negative, modulo the polynomial."""
    value = 1 << 31
    for _ in range(exponent):
        value = (value >> 1) ^ (value & 1) * POLYNOMIAL
    for _ in range(-exponent):
        carried = value >> 31
        value = (value ^ carried * POLYNOMIAL) << 1 | carried
    return value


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
    """Advance a remainder over `_STREAM` zero bytes."""
    moved = 0
    for byte in range(CRC_SIZE):
        moved ^= _SKIP_TABLES[byte, (state >> (8 * byte)) & 0xFF]
    return moved


@inline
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


def _emit_fold(builder: Any, lane: Any, distances: list[int]) -> Any:
    """For each 16 bytes of a lane, 16 that have the same effect a distance further on."""
    # A reflected carry-less product of 64 and 32 bits comes out multiplied by x**33.
    factors = LANE_WORDS([_power(8 * d + half - 33) for d in distances for half in (64, 0)])
    name, register = "llvm.x86.pclmulqdq.512", ir.VectorType(WORD, 8)
    low, high = (
        emit_instruction(builder, name, register, [lane, factors], BYTE(halves))
        for halves in (0x00, 0x11)
    )
    return builder.xor(low, high)


@intrinsic
def _fold_lane(_: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_fold(builder, args[0], [LANE] * (LANE // 16))

    return lane_type(lane_type), emit


@intrinsic
def _fold_to_words(_: Any, lane: Any) -> Any:
    """Two words with the same remainder as the lane."""
    pair = types.UniTuple(types.uint64, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = _emit_fold(builder, args[0], [*range(LANE - 16, -1, -16)])
        while (half := words.type.count // 2) > 1:
            low, high = (emit_pick(builder, words, words, [*range(i, i + half)]) for i in (0, half))
            words = builder.xor(low, high)
        return context.make_tuple(
            builder, pair, [builder.extract_element(words, WORD(i)) for i in range(2)]
        )

    return pair(lane_type), emit


@intrinsic
def _as_lane(_: Any, state: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(LANE_WORDS(None), args[0], WORD(0))

    return lane_type(types.int64), emit


@inline
def _extend_by_folding(state: int, data: Bytes, start: int, size: int) -> int:
    """Carry-less multiplication folds each lane into the next, and the last into two words."""
    lanes_end = start + size - size % LANE
    if size >= LANE:
        lane = xor_lanes(_as_lane(state), load_lane(data, start))
        for at in range(start + LANE, lanes_end, LANE):
            lane = xor_lanes(_fold_lane(lane), load_lane(data, at))
        low, high = _fold_to_words(lane)
        state = step(step(0, low), high)
    return _extend_serially(state, data, lanes_end, size % LANE)


_extend = _extend_by_folding if cpu.LEVEL == "gfni" else _extend_by_streams


@inline
def extend(state: int, data: Bytes, start: int, size: int) -> int:
    """Advance a remainder over `size` bytes at byte offset `start` of a contiguous array."""
    return _extend(np.int64(state), data, np.int64(start), np.int64(size))  # type: ignore[arg-type]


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
