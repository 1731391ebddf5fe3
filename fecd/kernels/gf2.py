"""Linear algebra over GF(2): a bit matrix times a slab, and Gauss-Jordan elimination."""

from typing import Any

import numpy as np

from fecd.kernels import cpu
from fecd.kernels.arrays import LANE, BitMatrix, Bytes, Indexes, Slab
from fecd.kernels.bits import ONE, get_bit, trailing_zeros
from fecd.kernels.jit import inline, inline_routine, kernel
from fecd.kernels.lanes import add_affine, new_scratch, transpose_octet, zero_octet
from fecd.kernels.memory import load_lane, store_lane, xor_lanes, zero_lane

_TABLE = 16 * LANE
"""Bytes in the table of all 16 sums of four lanes."""
_TABLES = 8
"""Tables built at a time: 16 KiB, which leaves room for the sums in a first-level cache."""
_FEW_ROWS = 4
"""Up to this many products, tables and transposition cost more than they save."""
_OCTET = 8 * LANE


@kernel
def multiply(matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes) -> None:
    """Set `out[targets[i]]` to the XOR of the rows that row i of `matrix` selects.

    The matrix selects among the first `count` rows. `out` may be `rows`, if no target is selected.
    """
    if len(targets) <= _FEW_ROWS:
        _multiply_directly(matrix, rows, count, out, targets)
    else:
        _multiply_many(matrix, rows, count, out, targets)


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


@inline
def _multiply_by_four_russians(
    matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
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
    """Write all sums of one strip of four rows. Rows past `last` are never selected."""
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


@inline
def _multiply_by_transposition(
    matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes
) -> None:
    """With a bit of eight rows in each byte, one GFNI instruction applies an 8 x 8 block."""
    blocks = _blocks(matrix, len(targets), count)
    bands, groups = blocks.shape
    planes = new_scratch(groups * _OCTET)
    for strip in range(0, rows.shape[1], LANE):
        for group in range(groups):
            start = 8 * group * rows.shape[1] + strip
            octet = transpose_octet(_load_octet(rows, start, rows.shape[1], count - 8 * group))
            for lane in range(8):
                store_lane(planes, group * _OCTET + lane * LANE, octet[lane])
        for band in range(bands):
            totals = zero_octet()
            for group in range(groups):
                octet = _load_octet(planes, group * _OCTET, LANE, 8)
                totals = add_affine(totals, octet, blocks[band, group])
            totals = transpose_octet(totals)
            for lane in range(8):
                if 8 * band + lane < len(targets):
                    store_lane(out, targets[8 * band + lane] * out.shape[1] + strip, totals[lane])


@inline
def _blocks(matrix: BitMatrix, height: int, width: int) -> BitMatrix:
    """The matrix cut into 8 x 8 blocks, a word each, with the first row in the highest byte."""
    blocks = np.zeros(((height + 7) >> 3, (width + 7) >> 3), np.uint64)
    matrix_bytes = matrix.view(np.uint8)
    for row in range(height):
        shift = np.uint64(56 - 8 * (row & 7))
        for group in range(blocks.shape[1]):
            blocks[row >> 3, group] |= np.uint64(matrix_bytes[row, group]) << shift
    return blocks


@inline_routine
def _load_octet(data: Bytes, start: int, step: int, available: int) -> tuple[Any, ...]:
    """Eight lanes `step` bytes apart. Those past the last available one repeat it."""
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


_multiply_many = _multiply_by_transposition if cpu.LEVEL == "gfni" else _multiply_by_four_russians


@kernel
def eliminate(matrix: BitMatrix, columns: Indexes, pivots: Indexes) -> int:
    """Reduce `matrix` in place on the given columns, and return their rank.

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
