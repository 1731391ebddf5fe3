"""Error trapping finds the likeliest errors of a header, of whatever shape.

Some of the header's bits are *free*, and the rest are known in advance. Any 32 independent free
bits can account for the syndrome in just one way. That *basis* slides once round the free bits, so
it finds each burst that it can cover, and with one further bit outside it, scattered errors too.

A pattern's *cost* is about minus log2 of its chance: one for each bit inside a burst, where a bit
is as likely wrong as right, and `BURST_COST` for each burst.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.bits import popcount, trailing_zeros
from fecd.kernels.crc import POLYNOMIAL
from fecd.kernels.jit import inline, inline_routine, routine
from fecd.wire.header import AT_CHECK, HEADER_SIZE

BURST_COST = 10
"""Where headers need mending, a burst starts about once in 2**10 bits."""
_BITS, _CHECKS = 8 * HEADER_SIZE, 32
_PIECE = 32
"""A pattern is kept in pieces of this many bits, the first to be sent lowest."""
_PIECES = _BITS // _PIECE
_NO_PATTERN = 1 << 20
_NO_BIT: Any = np.int64(-1)
"""This stands for no bit, where `_offer` takes a bit's position."""
_OBVIOUS = BURST_COST + 6
"""A pattern that adds no more cost than this passes by accident too seldom to look for rivals."""
_LEAD = 5
"""A pattern that is not obvious must cost this much less than any rival: odds of 32 to 1."""
_SWEEPS = 12
"""A bit outside the basis is tried with about this many bases, as neighbours are alike."""
_SPARSE = 10
"""A bit outside the basis is tried with at most this many within, as 1 random pattern in 40 has."""


def _bit_syndromes() -> NDArray[np.uint32]:
    """Returns what each bit of a header, in the order of transmission, adds to the syndrome."""
    syndromes, state = np.empty(_BITS, np.uint32), 1
    for position in reversed(range(8 * AT_CHECK)):
        state = (state >> 1) ^ (POLYNOMIAL if state & 1 else 0)
        syndromes[position ^ 7] = state  # the CRC reads a byte from its least significant bit
    syndromes[8 * AT_CHECK :] = 1 << (np.arange(_CHECKS) ^ 7)
    return syndromes


_SYNDROMES = _bit_syndromes()


class Trap(NamedTuple):
    """This is the working memory of one search."""

    positions: Indexes
    """These are the positions of the free bits."""
    sums: NDArray[np.uint32]
    """This holds each free bit's syndrome as a sum of the basis, and then the header's."""
    basis: Indexes
    """This holds the position of the bit in each slot."""
    entered: Indexes
    """This holds the step at which each slot was filled."""
    evident: Indexes
    """This is the pattern of errors among the known bits."""
    pattern: Indexes
    best: Indexes
    costs: Indexes
    """These are the costs of the best pattern and of its nearest rival."""


@inline
def new_trap() -> Trap:
    return Trap(
        np.empty(_BITS, np.int64),
        np.empty(_BITS + 1, np.uint32),
        np.empty(_CHECKS, np.int64),
        np.empty(_CHECKS, np.int64),
        np.empty(_PIECES, np.int64),
        np.empty(_PIECES, np.int64),
        np.empty(_PIECES, np.int64),
        np.empty(2, np.int64),
    )


@routine
def trap_errors(
    trap: Trap, header: Bytes, syndrome: int, expected: Bytes, free: Bytes, limit: int
) -> bool:
    """Corrects `header`, if one pattern stands out, and adds at most `limit` to the evident cost.

    All bits of the check must be free.
    """
    count = _pose(trap, header, syndrome, expected, free)
    sums, costs, evident = trap.sums, trap.costs, _cost(trap.evident)
    _offer(trap, np.int64(sums[count]), _NO_BIT)
    for step in range(count):
        if not sums[count] or costs[0] <= min(evident, 2 * BURST_COST) + _OBVIOUS:
            break
        if _enter(trap, step, count):
            _offer(trap, np.int64(sums[count]), _NO_BIT)
        for outside in range(0 if step % (count // _SWEEPS) else count):
            slots = np.int64(sums[count] ^ sums[outside])
            if popcount(np.uint64(slots)) <= _SPARSE:
                _offer(trap, slots, trap.positions[outside])
    if costs[0] - evident > limit or costs[1] - costs[0] < _LEAD:
        return False
    for position in range(_BITS):
        wrong = trap.best[position // _PIECE] >> position % _PIECE & 1
        header[position >> 3] ^= wrong << 7 - (position & 7)
    return True


@inline_routine
def _pose(trap: Trap, header: Bytes, syndrome: int, expected: Bytes, free: Bytes) -> int:
    """Takes out the evident errors, makes the check's bits the basis, and counts the free bits."""
    for piece in range(_PIECES):
        trap.evident[piece] = 0
    count = 0
    for position in range(_BITS):
        byte, bit = position >> 3, 0x80 >> (position & 7)
        if free[byte] & bit:
            trap.positions[count], trap.sums[count] = position, _SYNDROMES[position]
            count += 1
        elif (header[byte] ^ expected[byte]) & bit:
            _toggle(trap.evident, position)
            syndrome ^= _SYNDROMES[position]
    for slot in range(_CHECKS):
        trap.basis[slot], trap.entered[slot] = 8 * AT_CHECK + (slot ^ 7), (slot ^ 7) - _CHECKS
    trap.sums[count] = syndrome
    trap.costs[0] = trap.costs[1] = _NO_PATTERN
    return count


@inline_routine
def _enter(trap: Trap, step: int, count: int) -> bool:
    """Puts a free bit in the place of the oldest that it can replace.

    Says if the solution moved.
    """
    sums, entering = trap.sums, np.int64(trap.sums[step])
    oldest, slots = trailing_zeros(np.uint64(entering)), entering
    while slots:
        slot = trailing_zeros(np.uint64(slots))
        slots &= slots - 1
        oldest = slot if trap.entered[slot] < trap.entered[oldest] else oldest
    trap.basis[oldest], trap.entered[oldest] = trap.positions[step], step
    pivot, others = np.uint32(1 << oldest), np.uint32(entering ^ 1 << oldest)
    moved = sums[count] & pivot != 0
    for at in range(count + 1):
        sums[at] ^= others if sums[at] & pivot else np.uint32(0)
    return bool(moved)


@routine
def _offer(trap: Trap, slots: Any, outside: int) -> None:
    """Ranks a pattern: the evident errors, these slots of the basis, and a bit outside or -1."""
    pattern, best, costs = trap.pattern, trap.best, trap.costs
    for piece in range(_PIECES):
        pattern[piece] = trap.evident[piece]
    while slots:
        _toggle(pattern, trap.basis[trailing_zeros(np.uint64(slots))])
        slots &= slots - 1
    if outside >= 0:
        _toggle(pattern, outside)
    cost, differing = _cost(pattern), 0
    for piece in range(_PIECES):
        differing |= pattern[piece] ^ best[piece]
    if cost < costs[0]:
        costs[0], costs[1] = cost, costs[0]
        for piece in range(_PIECES):
            best[piece] = pattern[piece]
    elif differing:
        costs[1] = min(costs[1], cost)


@inline_routine
def _toggle(pattern: Indexes, position: int) -> None:
    pattern[position // _PIECE] ^= 1 << position % _PIECE


@inline_routine
def _cost(pattern: Indexes) -> int:
    """Counts the bits that are wrong, or less than `BURST_COST` after one that is."""
    cost = carried = 0
    for piece in range(_PIECES):
        covered = carried
        for shift in range(BURST_COST):
            covered |= pattern[piece] << shift
        cost += popcount(np.uint64(covered & (1 << _PIECE) - 1))
        carried = covered >> _PIECE
    return int(cost + popcount(np.uint64(carried)))
