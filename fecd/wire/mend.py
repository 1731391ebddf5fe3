"""Repair of a damaged header, by looking up its CRC syndrome.

One burst is found directly: any pattern within 8 bits, or a solid run of up to 32. Two solid runs
are found by trying each first run and looking up the second.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes
from fecd.kernels.bits import popcount
from fecd.kernels.crc import extend
from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import load16, load32
from fecd.wire.header import AT_CHECK, AT_WIDTH, HEADER_SIZE, VERSION

_BITS = 8 * HEADER_SIZE
_ANY_PATTERN, _LONGEST_RUN, _LONGEST_PAIRED_RUN = 8, 32, 16
_SLOTS = 1 << 17
_RESEMBLANCE = 6
"""Of the 24 bits known in advance, no more than these may be wrong before the longer search."""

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
    """A hash table by syndrome, followed by a list of the runs that may be paired."""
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


@inline_routine
def mend(table: Any, data: Bytes, start: int, size: int, syndrome: int) -> bool:
    """Correct the header of a datagram of `size` bytes in place, if a burst or two explain it."""
    single = table[_find(table, syndrome)]
    if single.pattern:
        _flip(data, start, single.first, single.pattern)
        return True
    wrong_version = data[start] ^ VERSION
    wrong_width = load16(data, start + AT_WIDTH) ^ (size - HEADER_SIZE)
    distance = popcount(np.uint64(wrong_version << 16 | wrong_width))
    if wrong_version and wrong_width and distance > _RESEMBLANCE:
        return False
    best, partner, fewest = -1, -1, _BITS
    for listed in range(_SLOTS, len(table)):
        other = _find(table, syndrome ^ table[listed].syndrome)
        if table[listed].paired and table[other].paired:
            flips = popcount(np.uint64(table[listed].pattern << 16 | table[other].pattern))
            if flips < fewest:
                best, partner, fewest = listed, other, flips
    if best < 0:
        return False
    _flip(data, start, table[best].first, table[best].pattern)
    _flip(data, start, table[partner].first, table[partner].pattern)
    return True
