"""This module predicts a packet's header from the last few.

A transfer's headers differ only in the low bits of four counters. Every other bit of a damaged
header is known in advance, and where those are wrong shows where the burst lies.
"""

from typing import NamedTuple, Self

import numpy as np

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.bits import popcount
from fecd.kernels.jit import inline_routine, routine
from fecd.kernels.memory import copy_bytes, load16, load32
from fecd.wire.header import (
    AT_CHECK,
    AT_GENERATION,
    AT_INDEX,
    AT_K,
    AT_LEFT,
    AT_SERIAL,
    AT_TRANSFER,
    AT_WIDTH,
    HEADER_SIZE,
)

_KEPT = 64
"""The ring holds twice the generations that a sender interleaves by default, so it sees all."""
_COUNTERS = ((AT_LEFT, 1), (AT_GENERATION, 4), (AT_INDEX, 4), (AT_SERIAL, 4))
"""These are the offset and size of each field that changes from packet to packet."""
_BEFORE_LEFT = (1 << 8 * AT_LEFT) - 1
_ENOUGH_PEERS = 8
"""Fewer headers than this say little about the range of a counter."""
_SLACK, _WIDE_SLACK = 4, 256
"""A counter may stray this far beyond half its range again: with enough peers, and with fewer."""


class RecentHeaders(NamedTuple):
    """This is a ring of the last headers that passed their check, without the check."""

    headers: Bytes
    total: Indexes
    """Its one number says how many headers have been noted so far."""

    @classmethod
    def empty(cls, room: int = _KEPT) -> Self:
        """`room` is the default, or 0 for a ring that remembers nothing."""
        return cls(np.zeros(room * AT_CHECK, np.uint8), np.zeros(1, np.int64))


@inline_routine
def note(recent: RecentHeaders, data: Bytes, start: int) -> None:
    if len(recent.headers):
        copy_bytes(recent.headers, (recent.total[0] & _KEPT - 1) * AT_CHECK, data, start, AT_CHECK)
        recent.total[0] += 1


@routine
def predict(recent: RecentHeaders, header: Bytes, width: int, expected: Bytes, free: Bytes) -> bool:
    """Fills in the `expected` header and its `free` bits, if a recent packet had this width."""
    headers, end = recent.headers, min(recent.total[0], _KEPT) * AT_CHECK
    nearest, least = -1, 8 * HEADER_SIZE
    for at in range(0, end, AT_CHECK):
        if load16(headers, at + AT_WIDTH) == width:
            distance = _distance(headers, at, header, 0)
            if distance < least:
                nearest, least = at, distance
    if nearest < 0:
        return False
    peers = 0
    for at in range(0, end, AT_CHECK):
        peers |= (_distance(headers, at, headers, nearest) == 0) << at // AT_CHECK
    copy_bytes(expected, 0, headers, nearest, AT_CHECK)
    for byte in range(HEADER_SIZE):
        free[byte] = 0xFF if byte >= AT_CHECK else 0
    for field, size in _COUNTERS:
        varying = _varying_bits(headers, peers, field, (1 << 8 * size) - 1)
        for byte in range(size):
            free[field + byte] = varying >> 8 * byte & 0xFF
    return True


@inline_routine
def _distance(one: Bytes, start: int, other: Bytes, at: int) -> int:
    """Returns the bits in which two headers differ, among version, kind, code, k and transfer."""
    opening = (load32(one, start) ^ load32(other, at)) & _BEFORE_LEFT
    k = load16(one, start + AT_K) ^ load16(other, at + AT_K)
    transfer = load32(one, start + AT_TRANSFER) ^ load32(other, at + AT_TRANSFER)
    return int(popcount(np.uint64(opening << 16 | k)) + popcount(np.uint64(transfer)))


@routine
def _varying_bits(headers: Bytes, peers: int, field: int, largest: int) -> int:
    """Returns the low bits that a counter needs, to cover its recent range and some way beyond."""
    low, high = largest, 0
    for slot in range(_KEPT):
        if peers >> slot & 1:
            value = load32(headers, slot * AT_CHECK + field) & largest
            low, high = min(low, value), max(high, value)
    slack = (high - low) // 2
    slack += _SLACK if popcount(np.uint64(peers)) >= _ENOUGH_PEERS else _WIDE_SLACK
    differing, varying = max(low - slack, 0) ^ min(high + slack, largest), 0
    while varying < differing:
        varying = 2 * varying + 1
    return varying
