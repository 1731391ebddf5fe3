"""Linear algebra over GF(2): a bit matrix times a slab, and Gauss-Jordan elimination."""

import numpy as np

from fecd.kernels.arrays import CACHE_LINE, LANE, BitMatrix, Bytes, Indexes, Slab
from fecd.kernels.bits import ONE, get_bit, trailing_zeros
from fecd.kernels.jit import inline, kernel
from fecd.kernels.memory import load_lane, store_lane, xor_lanes, zero_lane

_TABLE = 16 * LANE
"""Bytes in the table of all 16 sums of four lanes."""
_TABLES = 8
"""Tables built at a time: 16 KiB, which leaves room for the sums in a first-level cache."""
_FEW_ROWS = 4
"""Up to this many products, tables cost more to build than they save."""


@kernel
def multiply(matrix: BitMatrix, rows: Slab, count: int, out: Slab, targets: Indexes) -> None:
    """Set `out[targets[i]]` to the XOR of the rows that row i of `matrix` selects.

    The matrix selects among the first `count` rows. `out` may be `rows`, if no target is selected.
    """
    if len(targets) <= _FEW_ROWS:
        _multiply_directly(matrix, rows, count, out, targets)
    else:
        _multiply_by_four_russians(matrix, rows, count, out, targets)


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
    scratch = np.empty(_TABLES * _TABLE + len(targets) * LANE + CACHE_LINE, np.uint8)
    tables = -np.int64(scratch.ctypes.data) % CACHE_LINE
    sums = int(tables + _TABLES * _TABLE)
    for strip in range(0, rows.shape[1], LANE):
        for first in range(0, count, 4 * _TABLES):
            for table in range(_TABLES):
                at = int(tables + table * _TABLE)
                _tabulate(rows, first + 4 * table, count - 1, strip, scratch, at)
            for product in range(len(targets)):
                nibbles = np.int64(matrix[product, first >> 6] >> np.uint64(first & 63))
                total = load_lane(scratch, sums + product * LANE) if first else zero_lane()
                for table in range(_TABLES):
                    entry = table * _TABLE + ((nibbles >> (4 * table)) & 15) * LANE
                    total = xor_lanes(total, load_lane(scratch, tables + entry))
                store_lane(scratch, sums + product * LANE, total)
        for product in range(len(targets)):
            total = load_lane(scratch, sums + product * LANE)
            store_lane(out, targets[product] * out.shape[1] + strip, total)


@inline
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
