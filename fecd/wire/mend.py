"""These searches repair a damaged header from its CRC. The first to succeed decides.

1. One burst is looked up by its syndrome: any pattern within 8 bits, or a solid run of up to 32.
2. The bits that recent headers predict are put right, and errors are trapped among the others.
3. Two solid runs are found by trying each first run and looking up the second.
4. If no recent header is like it, errors are trapped with only the version and the width known.

Each does a bounded amount of work. A datagram that resembles no header gets only the first.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes
from fecd.kernels.bits import popcount
from fecd.kernels.crc import extend
from fecd.kernels.jit import inline, inline_routine, kernel, routine
from fecd.kernels.memory import load16, load32, store16
from fecd.wire.header import AT_CHECK, AT_WIDTH, HEADER_SIZE, VERSION
from fecd.wire.recent_headers import RecentHeaders, predict
from fecd.wire.trapping import BURST_COST, new_trap, trap_errors

_BITS = 8 * HEADER_SIZE
_ANY_PATTERN, _LONGEST_RUN, _LONGEST_PAIRED_RUN = 8, 32, 16
_SLOTS = 1 << 17
_RESEMBLANCE = 6
"""Of the 24 bits known in advance, no more than these may be wrong before the longer search."""
_MOST_WRONG = 0.3
"""This share of some 160 predicted bits may be wrong.

A random datagram has half wrong, which is five standard deviations more.
"""
_PREDICTED_COST: Any = np.int64(BURST_COST + 32)
"""This allows one burst over the whole check. Both limits are `int64`, as the search takes them."""
_UNPREDICTED_COST: Any = np.int64(BURST_COST + 15)
"""This allows one burst of 16 bits.

About one syndrome in a thousand has so cheap a pattern by accident.
"""

_BURST = np.dtype([("syndrome", "u4"), ("pattern", "u4"), ("first", "i2"), ("paired", "?")], True)
"""Bit i of `pattern` is bit `first + i` of the header, in the order of transmission."""


@inline_routine
def header_check(data: Bytes, start: int) -> int:
    return extend(0xFFFFFFFF, data, start, AT_CHECK) ^ 0xFFFFFFFF


@inline_routine
def header_syndrome(data: Bytes, start: int) -> int:
    return int(header_check(data, start) ^ load32(data, start + AT_CHECK))


@functools.cache
def burst_table() -> NDArray[np.void]:
    """Returns a hash table by syndrome, followed by a list of the runs that may be paired."""
    table = np.zeros(_SLOTS + _BITS * _LONGEST_PAIRED_RUN, _BURST)
    _fill(table)
    return table


@kernel
def _fill(table: Any) -> None:
    header = np.zeros(HEADER_SIZE, np.uint8)
    of_zeros = header_syndrome(header, 0)
    listed = _SLOTS
    for first in range(_BITS):
        for choice in range((1 << (_ANY_PATTERN - 1)) + _LONGEST_RUN - _ANY_PATTERN):
            past = choice - (1 << (_ANY_PATTERN - 1))
            pattern = 2 * choice + 1 if past < 0 else (1 << (_ANY_PATTERN + 1 + past)) - 1
            if pattern >> min(_BITS - first, _LONGEST_RUN):
                continue
            _flip(header, 0, first, pattern)
            syndrome = header_syndrome(header, 0) ^ of_zeros
            _flip(header, 0, first, pattern)
            burst = table[_find(table, syndrome)]
            burst.syndrome, burst.pattern, burst.first = syndrome, pattern, first
            burst.paired = pattern & (pattern + 1) == 0 and pattern < 1 << _LONGEST_PAIRED_RUN
            if burst.paired:
                table[listed] = burst
                listed += 1


@inline_routine
def _find(table: Any, syndrome: int) -> int:
    slot = (syndrome * 0x9E3779B1 >> 15) & (_SLOTS - 1)
    while table[slot].pattern and table[slot].syndrome != syndrome:
        slot = (slot + 1) & (_SLOTS - 1)
    return slot


@inline_routine
def _flip(data: Bytes, start: int, first: int, pattern: int) -> None:
    for offset in range(_LONGEST_RUN):
        if (pattern >> offset) & 1:
            data[start + ((first + offset) >> 3)] ^= 0x80 >> ((first + offset) & 7)


@inline
def mend(
    table: Any, recent: RecentHeaders, data: Bytes, start: int, size: int, syndrome: int
) -> bool:
    """Corrects the header of a datagram of `size` bytes in place, if its errors can be told."""
    single = table[_find(table, syndrome)]
    if single.pattern:
        _flip(data, start, single.first, single.pattern)
        return True
    header, width = data[start : start + HEADER_SIZE], size - HEADER_SIZE
    expected, free = np.empty(HEADER_SIZE, np.uint8), np.empty(HEADER_SIZE, np.uint8)
    trap = new_trap()
    familiar = predict(recent, header, width, expected, free) and _resembles(header, expected, free)
    if familiar and trap_errors(trap, header, syndrome, expected, free, _PREDICTED_COST):
        return True
    wrong_version = header[0] ^ VERSION
    wrong_width = load16(header, AT_WIDTH) ^ width
    distance = popcount(np.uint64(wrong_version << 16 | wrong_width))
    if wrong_version and wrong_width and distance > _RESEMBLANCE:
        return False
    if _mend_two_runs(table, header, syndrome):
        return True
    _expect_any_header(width, expected, free)
    return not familiar and trap_errors(trap, header, syndrome, expected, free, _UNPREDICTED_COST)


@routine
def _resembles(header: Bytes, expected: Bytes, free: Bytes) -> bool:
    known = wrong = 0
    for byte in range(AT_CHECK):
        known += 8 - popcount(np.uint64(free[byte]))
        wrong += popcount(np.uint64((header[byte] ^ expected[byte]) & (free[byte] ^ 0xFF)))
    return wrong <= _MOST_WRONG * known


@routine
def _expect_any_header(width: int, expected: Bytes, free: Bytes) -> None:
    for byte in range(HEADER_SIZE):
        free[byte] = 0xFF
    expected[0], free[0] = VERSION, 0
    store16(expected, AT_WIDTH, width)
    store16(free, AT_WIDTH, 0)


@routine
def _mend_two_runs(table: Any, header: Bytes, syndrome: int) -> bool:
    best, partner, fewest = -1, -1, _BITS
    for listed in range(_SLOTS, len(table)):
        other = _find(table, syndrome ^ table[listed].syndrome)
        if table[listed].paired and table[other].paired:
            flips = popcount(np.uint64(table[listed].pattern << 16 | table[other].pattern))
            if flips < fewest:
                best, partner, fewest = listed, other, flips
    if best < 0:
        return False
    _flip(header, 0, table[best].first, table[best].pattern)
    _flip(header, 0, table[partner].first, table[partner].pattern)
    return True
