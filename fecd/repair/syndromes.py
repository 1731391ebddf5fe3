"""From a generation to the problem that the column searches solve.

A search works with at most 64 parity checks, so that a syndrome is one word. A damaged row's
*signature* is its column of the parity-check matrix, and a bit column's syndrome is the XOR of the
signatures of the rows that are wrong in it. Surplus checks are left out, not mixed in: each takes
a repair packet and its errors with it, so more packets never make the search harder.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.codes.generation import DAMAGED, Generation
from fecd.kernels.arrays import BitMatrix, Indexes, Slab, new_slab
from fecd.kernels.bits import ONE, flip_bit, get_bit, trailing_zeros
from fecd.kernels.gf2 import multiply
from fecd.kernels.jit import kernel, routine
from fecd.kernels.memory import load64

Words: TypeAlias = NDArray[np.uint64]

MAX_CHECKS = 64
ZERO = np.uint64(0)


class Columns(NamedTuple):
    """Bit columns in channel order. Neighbours with the same syndrome form one *stage*."""

    checks: int
    signatures: Words
    syndromes: Words
    """One for each stage."""
    edges: Indexes
    """Stage i covers the columns from `edges[i]` up to `edges[i + 1]`."""


def pose(held: Generation, checks: BitMatrix, first: int) -> tuple[Indexes, Columns]:
    """Take checks from number `first` on; return the damaged rows that they see, and the stages."""
    damaged = np.flatnonzero(held.state[: held.used] == DAMAGED)
    chosen, signatures = _choose_checks(checks, first, damaged)
    sums = new_slab(MAX_CHECKS, held.width)
    multiply(chosen, held.rows, held.used, sums, np.arange(len(chosen)))
    seen = signatures != 0
    return damaged[seen], Columns(len(chosen), signatures[seen], *_stages(sums, held.width))


@kernel
def _choose_checks(checks: BitMatrix, first: int, damaged: Indexes) -> tuple[BitMatrix, Words]:
    """Up to 64 checks that are independent on the damaged rows, and those rows' signatures."""
    height, words = checks.shape
    chosen = np.zeros((MAX_CHECKS, words), np.uint64)
    is_damaged = np.zeros((1, words), np.uint64)
    for row in damaged:
        flip_bit(is_damaged, 0, row)
    pivots = np.empty(MAX_CHECKS, np.int64)
    count = 0
    for offset in range(height):
        for word in range(words):
            chosen[count, word] = checks[(first + offset) % height, word]
        pivots[count] = _reduce_check(chosen, count, pivots, is_damaged)
        count += pivots[count] >= 0
        if count == MAX_CHECKS:
            break
    signatures = np.empty(len(damaged), np.uint64)
    for at in range(len(damaged)):
        signature = ZERO
        for check in range(count):
            signature |= np.uint64(get_bit(chosen, check, damaged[at])) << np.uint64(check)
        signatures[at] = signature
    return chosen[:count], signatures


@routine
def _reduce_check(chosen: BitMatrix, check: int, pivots: Indexes, is_damaged: BitMatrix) -> int:
    """Clear the earlier checks' pivots from this one. Return a damaged row left in it, or -1."""
    words = chosen.shape[1]
    for earlier in range(check):
        if get_bit(chosen, check, pivots[earlier]):
            for word in range(words):
                chosen[check, word] ^= chosen[earlier, word]
    # Repair rows come last and are in few checks, so as pivots they cause the least work.
    for word in range(words - 1, -1, -1):
        left = chosen[check, word] & is_damaged[0, word]
        if left:
            return int(64 * word + trailing_zeros(left))
    return -1


@kernel
def _stages(sums: Slab, width: int) -> tuple[Words, Indexes]:
    """Turn 64 rows of check sums into a syndrome for each run of equal columns."""
    bits = 8 * width
    syndromes, edges = np.empty(bits + 1, np.uint64), np.empty(bits + 1, np.int64)
    block = np.empty(64, np.uint64)
    count, previous = 0, ZERO
    for base in range(0, bits, 64):
        seen = ZERO
        for check in range(MAX_CHECKS):
            block[check] = load64(sums, check * sums.shape[1] + base // 8)
            seen |= block[check]
        if seen:
            _transpose(block)
        elif count and not previous:
            continue
        for offset in range(min(64, bits - base)):
            syndrome = block[offset ^ 7]  # a byte's most significant bit is sent first
            syndromes[count], edges[count] = syndrome, base + offset
            count += (syndrome != previous) | (base + offset == 0)
            previous = syndrome
    edges[count] = bits
    return syndromes[:count], edges[: count + 1]


@routine
def _transpose(block: Words) -> None:
    """Transpose 64 by 64 bits, by swapping ever smaller off-diagonal squares."""
    mask = (ONE << np.uint64(32)) - ONE
    for level in range(6):
        size = 32 >> level
        shift = np.uint64(size)
        for pair in range(32):
            low = np.uint64((pair & -size) << 1 | pair & (size - 1))
            moved = (block[low] >> shift ^ block[low + shift]) & mask
            block[low] ^= moved << shift
            block[low + shift] ^= moved
        mask ^= mask << (shift >> ONE)
