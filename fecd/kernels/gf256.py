"""These kernels multiply a byte matrix by a slab, and do Gauss-Jordan elimination, over GF(256)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fecd.kernels import cpu
from fecd.kernels.arrays import LANE, Bytes, Indexes, Slab
from fecd.kernels.jit import inline_routine, intrinsic, ir, kernel, types
from fecd.kernels.lanes import (
    BYTE,
    LANE_BYTES,
    LANE_WORDS,
    emit_affine,
    emit_instruction,
    emit_repeat,
    new_scratch,
    repeat_block,
)
from fecd.kernels.memory import lane_type, load_lane, store_lane, xor_lanes, zero_lane

POLYNOMIAL = 0x11D
"""The modulus is x**8 + x**4 + x**3 + x**2 + 1. Bit i of a byte is the coefficient of x**i."""
_TERMS = 2 if cpu.LEVEL == "gfni" else 1
"""This many terms are added to a sum at a time. AVX-512 has an XOR of three operands."""
_SPLIT_ROWS = 64
"""This many rows are split into nibbles at a time.

Their 16 KiB share a first-level cache with the tables.
"""


def _logarithms() -> tuple[Bytes, Indexes]:
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (powers[-1] >> 7) * POLYNOMIAL)
    log = np.zeros(256, np.int64)
    log[powers] = np.arange(255)
    return np.array(2 * powers, np.uint8), log


EXP, LOG = _logarithms()
"""`EXP` has the powers of x twice over, so that a sum of two logarithms needs no reduction."""


def _field_tables() -> tuple[Bytes, Bytes, Bytes]:
    """Returns each element's inverse, its products with all nibbles, and its bit matrix."""

    def times(factors: Indexes) -> Bytes:
        products = EXP[LOG[:, None] + LOG[factors]]
        products[0] = products[:, factors == 0] = 0
        return np.ascontiguousarray(products)

    nibbles = np.arange(16)
    columns = np.unpackbits(times(1 << np.arange(8))[:, None, :], axis=1)
    matrices = np.packbits(columns, axis=2, bitorder="little").reshape(256, 8)
    return EXP[-LOG % 255], times(np.concatenate([nibbles, nibbles << 4])), matrices


_INVERSES, _NIBBLE_PRODUCTS, _matrices = _field_tables()
_BIT_MATRICES = np.ascontiguousarray(_matrices).view(np.uint64).ravel()


@intrinsic
def _apply_matrix(_: Any, lane: Any, matrix: Any) -> Any:
    return lane_type(lane_type, types.uint64), lambda _, builder, __, args: emit_affine(
        builder, *args
    )


@inline_routine
def _scale_by_gfni(lane: Any, factor: np.uint8) -> Any:
    return _apply_matrix(lane, _BIT_MATRICES[factor])


@intrinsic
def _nibbles(_: Any, lane: Any) -> Any:
    """Returns two lanes: the low half of each byte, and the high half."""
    pair = types.UniTuple(lane_type, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = builder.bitcast(args[0], LANE_BYTES)
        halves = builder.and_(data, LANE_BYTES(15)), builder.lshr(data, LANE_BYTES(4))
        return context.make_tuple(builder, pair, [builder.bitcast(x, LANE_WORDS) for x in halves])

    return pair(lane_type), emit


@intrinsic
def _look_up(_: Any, table: Any, nibbles: Any) -> Any:
    """Returns each nibble's entry in a table of 16 bytes, which is repeated to fill a lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_instruction(builder, "llvm.x86.avx2.pshuf.b", ir.VectorType(BYTE, 32), args)

    return lane_type(lane_type, lane_type), emit


@inline_routine
def _scale_nibbles(nibbles: Any, half: int, factor: np.uint8) -> Any:
    """Returns the products with the low halves of some bytes, or for `half` 1 the high ones."""
    table = repeat_block(_NIBBLE_PRODUCTS, factor * _NIBBLE_PRODUCTS.shape[1] + 16 * half)
    return _look_up(table, nibbles)


@inline_routine
def _scale_by_shuffle(lane: Any, factor: np.uint8) -> Any:
    low, high = _nibbles(lane)
    return xor_lanes(_scale_nibbles(low, 0, factor), _scale_nibbles(high, 1, factor))


@intrinsic
def _scale_by_doubling(_: Any, lane: Any, factor: Any) -> Any:
    """Shifts and adds, in plain vector operations. Products of one lane share the doublings."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power, total = builder.bitcast(args[0], LANE_BYTES), LANE_BYTES(None)
        for bit in range(8):
            chosen = builder.ashr(builder.shl(args[1], BYTE(7 - bit)), BYTE(7))
            total = builder.xor(total, builder.and_(power, emit_repeat(builder, chosen, LANE)))
            carry = builder.and_(builder.ashr(power, LANE_BYTES(7)), LANE_BYTES(POLYNOMIAL & 0xFF))
            power = builder.xor(builder.add(power, power), carry)
        return builder.bitcast(total, LANE_WORDS)

    return lane_type(lane_type, types.uint8), emit


scale: Callable[[Any, np.uint8], Any] = {"gfni": _scale_by_gfni, "avx2": _scale_by_shuffle}.get(
    cpu.LEVEL, _scale_by_doubling
)
"""This multiplies every byte of a lane by one element."""


def _multiply_directly(matrix: Bytes, rows: Slab, count: int, out: Slab, targets: Indexes) -> None:
    """Four products share each load, and any that are left over go one at a time."""
    stride, fours = rows.shape[1], len(targets) & ~3
    unrolled = count - count % _TERMS
    for strip in range(0, stride, LANE):
        for a in range(0, fours, 4):
            sums = zero_lane(), zero_lane(), zero_lane(), zero_lane()
            for first in range(0, unrolled, _TERMS):
                for term in range(_TERMS):
                    lane = load_lane(rows, (first + term) * stride + strip)
                    sums = _add_to_four(sums, lane, matrix, a, first + term)
            if unrolled < count:
                lane = load_lane(rows, unrolled * stride + strip)
                sums = _add_to_four(sums, lane, matrix, a, unrolled)
            for each in range(4):
                store_lane(out, targets[a + each] * out.shape[1] + strip, sums[each])
        for a in range(fours, len(targets)):
            total = zero_lane()
            for row in range(count):
                lane = load_lane(rows, row * stride + strip)
                total = xor_lanes(total, scale(lane, matrix[a, row]))
            store_lane(out, targets[a] * out.shape[1] + strip, total)


@inline_routine
def _add_to_four(sums: Any, lane: Any, matrix: Bytes, first: int, column: int) -> Any:
    at = np.uint64(column)
    return (
        xor_lanes(sums[0], scale(lane, matrix[first, at])),
        xor_lanes(sums[1], scale(lane, matrix[first + 1, at])),
        xor_lanes(sums[2], scale(lane, matrix[first + 2, at])),
        xor_lanes(sums[3], scale(lane, matrix[first + 3, at])),
    )


def _multiply_by_nibbles(
    matrix: Bytes, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
    """Rows are split once for all products. Two sums at a time fill AVX2's registers."""
    nibbles, last = new_scratch(2 * _SPLIT_ROWS * LANE), len(targets) - 1
    for strip in range(0, rows.shape[1], LANE):
        for first in range(0, count, _SPLIT_ROWS):
            height = min(_SPLIT_ROWS, count - first)
            for row in range(height):
                low, high = _nibbles(load_lane(rows, (first + row) * rows.shape[1] + strip))
                store_lane(nibbles, 2 * row * LANE, low)
                store_lane(nibbles, (2 * row + 1) * LANE, high)
            for a in range(0, len(targets), 2):
                b = min(a + 1, last)
                at_a, at_b = targets[a] * out.shape[1] + strip, targets[b] * out.shape[1] + strip
                sum_a = sum_b = zero_lane()
                if first:
                    sum_a, sum_b = load_lane(out, at_a), load_lane(out, at_b)
                for row in range(height):
                    column = np.uint64(first + row)
                    for half in range(2):
                        lane = load_lane(nibbles, (2 * row + half) * LANE)
                        sum_a = xor_lanes(sum_a, _scale_nibbles(lane, half, matrix[a, column]))
                        sum_b = xor_lanes(sum_b, _scale_nibbles(lane, half, matrix[b, column]))
                store_lane(out, at_a, sum_a)
                store_lane(out, at_b, sum_b)


multiply = kernel(_multiply_by_nibbles if cpu.LEVEL == "avx2" else _multiply_directly)
"""This sets `out[targets[i]]` to the sum of the first `count` rows, weighted by row i of `matrix`.

`count` is at least one. `out` may be `rows`, if every target has weight zero.
"""


@kernel
def eliminate(matrix: Slab, columns: Indexes, pivots: Indexes) -> int:
    """Reduces `matrix` in place on the given columns, and returns their rank.

    Row i below the rank then has a one in column `pivots[i]`, where all other rows have zero. The
    rows from the rank on are zero in all the given columns.
    """
    height, stride = matrix.shape
    factors = np.empty(height, np.uint8)
    rank = 0
    for column in columns:
        found = rank
        while found < height and not matrix[found, column]:
            found += 1
        if found == height:
            continue
        inverse = _INVERSES[matrix[found, column]]
        for row in range(height):
            factors[row] = matrix[row, column]
        factors[found] = factors[rank]
        for strip in range(0, stride, LANE):
            pivot = scale(load_lane(matrix, found * stride + strip), inverse)
            store_lane(matrix, found * stride + strip, load_lane(matrix, rank * stride + strip))
            for row in range(height):
                at = row * stride + strip
                store_lane(matrix, at, xor_lanes(load_lane(matrix, at), scale(pivot, factors[row])))
            store_lane(matrix, rank * stride + strip, pivot)
        pivots[rank] = column
        rank += 1
    return rank
