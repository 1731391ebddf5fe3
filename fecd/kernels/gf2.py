"""These kernels multiply a bit matrix by a slab, and do Gauss-Jordan elimination, over GF(2)."""

from typing import Any

import numpy as np

from fecd.kernels import cpu
from fecd.kernels.arrays import LANE, BitMatrix, Bytes, Indexes, Slab
from fecd.kernels.bits import ONE, get_bit, trailing_zeros
from fecd.kernels.jit import inline, inline_routine, kernel
from fecd.kernels.lanes import add_affine, new_scratch, transpose_octet, zero_octet
from fecd.kernels.memory import load_lane, store_lane, xor_lanes, zero_lane

_TABLE = 16 * LANE
"""The table of all 16 sums of four lanes takes this many bytes."""
_TABLES = 8
"""This many tables are built at a time. Their 16 KiB leave the sums room in a first-level cache."""
_FEW_ROWS = 5 if cpu.LEVEL == "gfni" else 10
"""Up to this many products, tables and transposition cost more than they save."""
_OCTET = 8 * LANE
_OCTETS = 16
"""This many octets, 16 KiB, are transposed at a time. It is even, as they are added in pairs."""


@inline
def _multiply_directly(
    matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
    stride = rows.shape[1]
    starts = np.empty(count, np.int64)
    for product in range(len(targets)):
        terms = 0
        for word in range((count + 63) >> 6):
            bits = matrix[product, word]
            while bits:
                starts[terms] = (64 * word + trailing_zeros(bits)) * stride
                terms += 1
                bits &= bits - ONE
        for strip in range(0, stride, LANE):
            total = zero_lane()
            for term in range(terms):
                total = xor_lanes(total, load_lane(rows, starts[term] + strip))
            store_lane(out, targets[product] * out.shape[1] + strip, total)


def _multiply_by_four_russians(
    matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
    if len(targets) <= _FEW_ROWS:
        _multiply_directly(matrix, rows, count, out, targets)
        return
    tables, sums = new_scratch(_TABLES * _TABLE), new_scratch(len(targets) * LANE)
    for strip in range(0, rows.shape[1], LANE):
        for first in range(0, count, 4 * _TABLES):
            for table in range(_TABLES):
                _tabulate(rows, first + 4 * table, count - 1, strip, tables, table * _TABLE)
            for product in range(len(targets)):
                nibbles = np.int64(matrix[product, first >> 6] >> np.uint64(first & 63))
                total = load_lane(sums, product * LANE) if first else zero_lane()
                for table in range(_TABLES):
                    entry = table * _TABLE + ((nibbles >> (4 * table)) & 15) * LANE
                    total = xor_lanes(total, load_lane(tables, entry))
                store_lane(sums, product * LANE, total)
        for product in range(len(targets)):
            total = load_lane(sums, product * LANE)
            store_lane(out, targets[product] * out.shape[1] + strip, total)


@inline_routine
def _tabulate(rows: Slab, first: int, last: int, strip: int, scratch: Bytes, at: int) -> None:
    """Writes all sums of one strip of four rows. Rows past `last` are never selected."""
    stride = rows.shape[1]
    a = load_lane(rows, min(first, last) * stride + strip)
    b = load_lane(rows, min(first + 1, last) * stride + strip)
    c = load_lane(rows, min(first + 2, last) * stride + strip)
    d = load_lane(rows, min(first + 3, last) * stride + strip)
    for high in range(4):
        base = xor_lanes(c if high & 1 else zero_lane(), d if high & 2 else zero_lane())
        entry = at + 4 * high * LANE
        store_lane(scratch, entry, base)
        store_lane(scratch, entry + LANE, xor_lanes(base, a))
        store_lane(scratch, entry + 2 * LANE, xor_lanes(base, b))
        store_lane(scratch, entry + 3 * LANE, xor_lanes(xor_lanes(base, a), b))


def _multiply_by_transposition(
    matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
    """With a bit of eight rows in each byte, one GFNI instruction applies an 8 x 8 block."""
    if len(targets) <= _FEW_ROWS:
        _multiply_directly(matrix, rows, count, out, targets)
        return
    stride, bands, groups = rows.shape[1], (len(targets) + 7) >> 3, (count + 7) >> 3
    blocks = np.empty((bands, groups + groups % 2), np.uint64)
    _cut_into_blocks(matrix, len(targets), blocks)
    planes, sums = new_scratch(_OCTETS * _OCTET), new_scratch(bands * _OCTET)
    for strip in range(0, stride, LANE):
        for first in range(0, groups, _OCTETS):
            end = min(first + _OCTETS, groups)
            for group in range(first, end):
                octet = _load_octet(rows, 8 * group * stride + strip, stride, count - 8 * group)
                _store_octet(planes, (group - first) * _OCTET, transpose_octet(octet))
            for band in range(bands):
                totals = _load_octet(sums, band * _OCTET, LANE, 8) if first else zero_octet()
                for pair in range(first, end, 2):  # AVX-512 has an XOR of three operands
                    for each in range(2):
                        octet = _load_octet(planes, (pair + each - first) * _OCTET, LANE, 8)
                        totals = add_affine(totals, octet, blocks[band, pair + each])
                if end == groups:
                    totals = transpose_octet(totals)
                _store_octet(sums, band * _OCTET, totals)
        for product in range(len(targets)):
            total = load_lane(sums, product * LANE)
            store_lane(out, targets[product] * out.shape[1] + strip, total)


@inline_routine
def _cut_into_blocks(matrix: BitMatrix, height: int, blocks: BitMatrix) -> None:
    """Writes a word for each 8 x 8 block, with the first row in the highest byte."""
    for band in range(len(blocks)):
        for group in range(blocks.shape[1]):
            block, shift = np.uint64(0), np.uint64(8 * (group & 7))
            for row in range(8):  # rows past the last repeat it, and their products are dropped
                bits = matrix[np.uint64(min(8 * band + row, height - 1)), group >> 3] >> shift
                block = block << np.uint64(8) | bits & np.uint64(0xFF)
            blocks[band, group] = block


@inline_routine
def _store_octet(data: Bytes, start: int, octet: tuple[Any, ...]) -> None:
    for lane in range(8):
        store_lane(data, start + lane * LANE, octet[lane])


@inline_routine
def _load_octet(data: Bytes, start: int, step: int, available: int) -> tuple[Any, ...]:
    """Returns eight lanes `step` bytes apart. Those past the last available one repeat it."""
    last = available - 1
    return (
        load_lane(data, start),
        load_lane(data, start + min(1, last) * step),
        load_lane(data, start + min(2, last) * step),
        load_lane(data, start + min(3, last) * step),
        load_lane(data, start + min(4, last) * step),
        load_lane(data, start + min(5, last) * step),
        load_lane(data, start + min(6, last) * step),
        load_lane(data, start + min(7, last) * step),
    )


multiply = kernel(_multiply_by_transposition if cpu.LEVEL == "gfni" else _multiply_by_four_russians)
"""This sets `out[targets[i]]` to the XOR of the rows that row i of `matrix` selects.

The matrix selects among the first `count` rows. `out` may be `rows`, if no target is selected.
"""


@kernel
def eliminate(matrix: BitMatrix, columns: Indexes, pivots: Indexes) -> int:
    """Reduces `matrix` in place on the given columns, and returns their rank.

    Row i below the rank is then the only one with a bit in column `pivots[i]`. The rows from the
    rank on are zero in all the given columns.
    """
    height, words = matrix.shape
    pivot_row = np.empty(words, np.uint64)
    rank = 0
    for column in columns:
        found = rank
        while found < height and not get_bit(matrix, found, column):
            found += 1
        if found == height:
            continue
        for word in range(words):
            pivot_row[word] = matrix[found, word]
            matrix[found, word] = matrix[rank, word]
        for row in range(height):
            mask = np.uint64(-np.int64(get_bit(matrix, row, column)))
            for word in range(words):
                matrix[row, word] ^= pivot_row[word] & mask
        for word in range(words):
            matrix[rank, word] = pivot_row[word]
        pivots[rank] = column
        rank += 1
    return rank
