"""Finds the UDP datagram in each frame, without trusting any one field of its headers.

Only a frame's length and its radiotap header are believed, since this host made those. Each place
where the link may have an IP header is tried, and the one that needs the least damage is taken. So
no VLAN tag or 802.11 header is ever parsed, and a hit on one does no harm. The length of a subframe
in an 802.11 aggregate is believed if another subframe begins where it says.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.batch import Batch
from fecd.kernels.jit import inline_routine, kernel, routine
from fecd.kernels.memory import copy_bytes, load16, load32, load64, store32, store64
from fecd.net.capture.damage import ONE_BIT, RANDOM_BYTE, damage_cost
from fecd.net.capture.links import NEXT_SUBFRAME, Framing

KEY_SIZE, KEY_SOURCE, KEY_DESTINATION, KEY_PORTS = 40, 0, 16, 32
"""A datagram's key is its addresses, with IPv4 mapped into IPv6, its two ports, and padding."""

READING = np.dtype(
    [(name, np.int64) for name in ("frame", "ip_at", "start", "size", "cost")]
    + [(name, np.bool_) for name in ("fragment", "cut", "verified", "maybe_train")],
    align=True,
)
"""A datagram's payload is the `size` bytes from `start`. A fragment's follows its IP header.

It is `verified` if a checksum vouches for its key, and `cut` if not all of it was captured.
"""
Readings = NDArray[np.void]

_HABITS = np.dtype([(name, np.int64) for name in ("offset", "header", "trailer", "votes")])
"""What the link's frames have been like: their IP header's place and size, and what ends them."""

IPV4_HEADER, IPV6_HEADER, UDP_HEADER = 20, 40, 8
ETHERTYPE_IPV4, ETHERTYPE_IPV6 = 0x0800, 0x86DD
TCP, UDP, _IPV6_FRAGMENT, _ICMPV6 = 6, 17, 44, 58
V4_LENGTH, V4_FRAGMENT, V4_PROTOCOL, V4_SOURCE = 2, 6, 9, 12
V6_LENGTH, V6_PROTOCOL, V6_SOURCE = 4, 6, 8
UDP_PORT, UDP_LENGTH, _UDP_CHECKSUM = 2, 4, 6
FRAGMENT_BITS = 0x3FFF
_IPV6 = 0
"""Stands for IPv6 where the size of an IPv4 header is expected."""
_MAPPED_PREFIX = 0xFFFF0000

_FRAME_CHECK = 4
_PADDED_UP_TO = 46 + _FRAME_CHECK
"""Ethernet pads what it carries to 46 bytes."""
_LONGEST_TRAILER = 32
"""Some switches add a time stamp, beside the check."""
_MOST_VOTES = 8
"""So many frames undo what was learnt, as when `rx-fcs` is switched."""
_LONGEST_ORDINARY = 1472
"""A longer payload does not fit the usual MTU, so it may be several that were merged."""
_FAMILIAR = 3 * ONE_BIT
"""The usual place is taken at this cost, without a look at the others."""
_PLAUSIBLE = 11 * RANDOM_BYTE // 2
"""A wrong place has at least seven unrelated bytes."""
_SHORTEST_SUBFRAME = NEXT_SUBFRAME + IPV4_HEADER + UDP_HEADER
_SUBFRAME_HEADER, _SNAP_SIZE = 14, 8
_SNAP, _SNAP_MASK = 0x03AAAA, (1 << 48) - 1
"""A SNAP header has these six bytes, read as little-endian, before its EtherType."""

_RADIOTAP_SIZE, _RADIOTAP_PRESENT, _RADIOTAP_FIXED = 2, 4, 8
_HAS_TIMER, _HAS_FLAGS, _MORE_PRESENT, _ENDS_IN_CHECK, _TIMER_SIZE = 1, 2, 1 << 31, 0x10, 8


class _Extent(NamedTuple):
    """Offsets in the batch."""

    captured: int
    end: int
    """Where the frame would end if all of it had been captured."""


class FrameParser:
    """Reads the frames of one link, and learns its habits from them."""

    def __init__(self, framing: Framing) -> None:
        self._framing, self._habits = framing, np.zeros(1, _HABITS)
        self._habits["offset"], self._habits["header"] = framing.first, IPV4_HEADER

    def parse(self, frames: Batch, lengths: Indexes) -> tuple[Readings, Slab]:
        """The datagrams and their keys. `lengths` are those that the frames had on the link."""
        most = len(lengths)
        if self._framing.aggregates:
            most += int(frames.sizes.sum()) // _SHORTEST_SUBFRAME
        readings, keys = np.empty(most, READING), np.empty((most, KEY_SIZE), np.uint8)
        data, starts, sizes = frames
        count = _parse(data, starts, sizes, lengths, self._framing, self._habits, readings, keys)
        return readings[:count], keys[:count]


@kernel
def _parse(
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    lengths: Indexes,
    framing: Framing,
    learnt: Any,
    readings: Any,
    keys: Slab,
) -> int:
    count, habits = 0, learnt[0]
    for frame in range(len(starts)):
        base = starts[frame]
        captured, end = base + sizes[frame], base + max(sizes[frame], lengths[frame])
        if framing.radiotap:
            base, check = _skip_radiotap(data, base, captured)
            end -= check
        extent = _Extent(min(captured, end), end)
        while count < len(readings):
            offset, header, cost = _locate(data, base, extent, framing, habits)
            reading = readings[count]
            reading.frame, reading.ip_at, reading.cost = frame, base + offset, cost
            found = cost <= _PLAUSIBLE and _read(data, header, extent, framing, habits, reading)
            stated_end = next_ip_at = 0
            if framing.aggregates and not (found and reading.verified):
                stated_end, next_ip_at = _subframe(data, base, extent.captured, framing)
            if found and next_ip_at and reading.start + reading.size > stated_end:
                reading.size, reading.cut = stated_end - reading.start, False
                found = reading.size > 0 and not reading.fragment
            if found:
                if cost <= _FAMILIAR and not reading.fragment:
                    habits.offset, habits.header = offset, header
                _write_key(data, header, reading, keys, count * KEY_SIZE)
                count += 1
            if next_ip_at:
                base = next_ip_at - framing.first
            elif found and framing.aggregates:
                base = reading.start + reading.size + NEXT_SUBFRAME - framing.first
                base += (reading.start + reading.size - reading.ip_at) % framing.step
            else:
                break
    return count


@routine
def _subframe(data: Bytes, base: int, captured: int, framing: Framing) -> tuple[int, int]:
    """Return where this subframe ends and where the next has its IP header, or else zeros.

    This serves for any protocol, and for a datagram whose own lengths were hit.
    """
    for offset in range(framing.first, framing.last + 1, framing.step):
        snap = base + offset - _SNAP_SIZE
        if _is_snap(data, snap, captured):
            size = _big16(data, snap - 2)
            following = snap + size + -(_SUBFRAME_HEADER + size) % 4 + _SUBFRAME_HEADER
            if size >= _SNAP_SIZE and _is_snap(data, following, captured):
                return snap + size, following + _SNAP_SIZE
            break
    return 0, 0


@inline_routine
def _is_snap(data: Bytes, at: int, captured: int) -> bool:
    if at + _SNAP_SIZE > captured:
        return False
    return damage_cost(int(np.int64(load64(data, at))) & _SNAP_MASK, _SNAP) <= 2 * ONE_BIT


@inline_routine
def _big16(data: Bytes, at: int) -> int:
    return int(np.int64(data[at]) << 8 | np.int64(data[at + 1]))


@routine
def _skip_radiotap(data: Bytes, start: int, captured: int) -> tuple[int, int]:
    """Where the 802.11 frame starts, and the size of the check that is said to end it."""
    if start + _RADIOTAP_FIXED > captured:
        return captured, 0
    end = min(start + int(np.int64(load16(data, start + _RADIOTAP_SIZE))), captured)
    present, at = load32(data, start + _RADIOTAP_PRESENT), start + _RADIOTAP_FIXED
    while at + 4 <= end and load32(data, at - 4) & _MORE_PRESENT:
        at += 4
    if present & _HAS_TIMER:
        at += (start - at) % _TIMER_SIZE + _TIMER_SIZE
    checked = present & _HAS_FLAGS and at < end and data[at] & _ENDS_IN_CHECK
    return end, _FRAME_CHECK if checked else 0


@routine
def _locate(
    data: Bytes, base: int, extent: _Extent, framing: Framing, habits: Any
) -> tuple[int, int, int]:
    """The likeliest IP header's offset and size, and the cost of the damage that it implies."""
    offset, header = habits.offset, habits.header
    least = _fit(data, base + offset, header, offset >= framing.typed_from, extent, habits)
    if least <= _FAMILIAR and (header == _IPV6 or header == _stated_header(data, base + offset)):
        return offset, header, least
    for other in range(framing.first, framing.last + 1, framing.step):
        if base + other >= extent.captured:
            break
        for size in (IPV4_HEADER, _IPV6, _stated_header(data, base + other), habits.header):
            cost = _fit(data, base + other, size, other >= framing.typed_from, extent, habits)
            if cost < least:
                offset, header, least = other, size, cost
    return offset, header, least


@inline_routine
def _stated_header(data: Bytes, ip_at: int) -> int:
    return max(4 * (int(np.int64(data[ip_at])) & 0xF), IPV4_HEADER)


@inline_routine
def _udp_at(ip_at: int, header: int) -> int:
    return ip_at + (IPV6_HEADER if header == _IPV6 else header)


@inline_routine
def _stated_lengths(data: Bytes, ip_at: int, header: int) -> tuple[int, int]:
    """The datagram's length with its UDP header, according to IP and to UDP."""
    by_ip = _big16(data, ip_at + (V6_LENGTH if header == _IPV6 else V4_LENGTH)) - header
    return by_ip, _big16(data, _udp_at(ip_at, header) + UDP_LENGTH)


@inline_routine
def _length_cost(by_ip: int, by_udp: int, header: int, length: int) -> int:
    return damage_cost(by_ip + header, length + header) + damage_cost(by_udp, length)


@routine
def _fit(data: Bytes, ip_at: int, header: int, typed: bool, extent: _Extent, habits: Any) -> int:
    """The cost of taking this for an IP header that a UDP header follows."""
    if _udp_at(ip_at, header) + UDP_HEADER > extent.captured:
        return _PLAUSIBLE + 1
    if header == _IPV6:
        ethertype = ETHERTYPE_IPV6
        cost = damage_cost(data[ip_at] >> 4, 6) + damage_cost(data[ip_at + V6_PROTOCOL], UDP)
    else:
        ethertype = ETHERTYPE_IPV4
        cost = damage_cost(data[ip_at], 0x40 | header // 4)
        cost += damage_cost(data[ip_at + V4_PROTOCOL], UDP)
        cost += damage_cost(_big16(data, ip_at + V4_FRAGMENT) & FRAGMENT_BITS, 0)
    if typed:
        cost += damage_cost(_big16(data, ip_at - 2), ethertype)
    by_ip, by_udp = _stated_lengths(data, ip_at, header)
    room = extent.end - _udp_at(ip_at, header)
    if by_ip == by_udp and UDP_HEADER <= by_udp <= room:
        return cost
    length = _length_by_frame(by_ip, by_udp, header, room, habits)
    return cost + _length_cost(by_ip, by_udp, header, length)


@inline_routine
def _length_by_frame(by_ip: int, by_udp: int, header: int, room: int, habits: Any) -> int:
    if habits.votes:
        return int(max(room - habits.trailer, 0))
    with_check = _length_cost(by_ip, by_udp, header, room - _FRAME_CHECK)
    return room - _FRAME_CHECK * (with_check < _length_cost(by_ip, by_udp, header, room))


@routine
def _read(
    data: Bytes, header: int, extent: _Extent, framing: Framing, habits: Any, reading: Any
) -> bool:
    """Complete a reading, and say whether it is of UDP."""
    ip_at = reading.ip_at
    udp_at = _udp_at(ip_at, header)
    by_ip, by_udp = _stated_lengths(data, ip_at, header)
    room = extent.end - udp_at
    length = _length(by_ip, by_udp, header, room, framing.aggregates, habits)
    reading.fragment = reading.verified = reading.maybe_train = reading.cut = False
    if by_udp != length and by_udp != by_ip:
        # Headers that make no sense as UDP may be the intact ones of something else.
        protocol = data[ip_at + (V6_PROTOCOL if header == _IPV6 else V4_PROTOCOL)]
        if header == _IPV6:
            other = protocol == _ICMPV6
            fragment = protocol == _IPV6_FRAGMENT
        else:
            sound = _fold(_sum(data, ip_at, header)) == 0xFFFF
            other = sound and protocol != UDP
            fragment = sound and _big16(data, ip_at + V4_FRAGMENT) & FRAGMENT_BITS != 0
        if other or protocol == TCP:
            return False
        if fragment:
            reading.fragment, reading.start, reading.size = True, udp_at, by_ip
            return bool(UDP_HEADER <= by_ip <= extent.captured - udp_at)
    reading.start, reading.size = udp_at + UDP_HEADER, length - UDP_HEADER
    reading.cut = udp_at + length > extent.captured
    if by_ip == by_udp == length and not reading.cut:
        _verify(data, header, reading)
    return length > UDP_HEADER


@routine
def _length(by_ip: int, by_udp: int, header: int, room: int, aggregates: bool, habits: Any) -> int:
    """The datagram's true length, in the `room` that its frame has left."""
    padded = header != _IPV6 and header + room <= _PADDED_UP_TO
    by_frame = _length_by_frame(by_ip, by_udp, header, room, habits)
    if by_ip == by_udp and UDP_HEADER <= by_udp <= room:
        trailer = room - by_udp
        # Both fields can lose the same bit, so an odd trailer counts only once it is the habit.
        believed = padded or not habits.votes or trailer == 0 or trailer == _FRAME_CHECK
        if not padded and trailer <= _LONGEST_TRAILER:
            _vote(habits, trailer)
        if believed or (aggregates and trailer > _SHORTEST_SUBFRAME):
            return by_udp
    elif padded and by_ip != by_frame and by_udp != by_frame:
        return by_udp if UDP_HEADER <= by_udp <= room else min(by_ip, room)
    return by_frame


@inline_routine
def _vote(habits: Any, trailer: int) -> None:
    if habits.votes == 0:
        habits.trailer = trailer
    habits.votes = min(habits.votes + (1 if trailer == habits.trailer else -1), _MOST_VOTES)


@routine
def _verify(data: Bytes, header: int, reading: Any) -> None:
    """A frame that never crossed a wire, or that was merged, has only its pseudo-header summed."""
    udp_at, length = reading.start - UDP_HEADER, reading.size + UDP_HEADER
    if header == _IPV6:
        pseudo = _sum(data, reading.ip_at + V6_SOURCE, 32)
    else:
        pseudo = _sum(data, reading.ip_at + V4_SOURCE, 8)
    pseudo += (UDP << 8) + int(np.int64(load16(data, udp_at + UDP_LENGTH)))
    stated = np.int64(load16(data, udp_at + _UDP_CHECKSUM))
    offloaded = stated == _fold(pseudo)
    summed = not offloaded and stated != 0 and _fold(pseudo + _sum(data, udp_at, length)) == 0xFFFF
    reading.verified = offloaded or summed
    reading.maybe_train = offloaded or (reading.size > _LONGEST_ORDINARY and not summed)


@routine
def _sum(data: Bytes, start: int, size: int) -> int:
    """The Internet checksum before folding. It comes out in whichever byte order goes in."""
    total = 0
    for word in range(size // 4):
        total += int(np.int64(load32(data, start + 4 * word)))
    for byte in range(size - size % 4, size):
        total += int(np.int64(data[start + byte])) << 8 * (byte % 2)
    return total


@inline_routine
def _fold(total: int) -> int:
    return (total - 1) % 0xFFFF + 1


@routine
def _write_key(data: Bytes, header: int, reading: Any, keys: Slab, at: int) -> None:
    if header == _IPV6:
        copy_bytes(keys, at, data, reading.ip_at + V6_SOURCE, 32)
    else:
        for side in range(2):
            store64(keys, at + 16 * side, 0)
            store32(keys, at + 16 * side + 8, _MAPPED_PREFIX)
            store32(keys, at + 16 * side + 12, load32(data, reading.ip_at + V4_SOURCE + 4 * side))
    store64(keys, at + KEY_PORTS, load32(data, _udp_at(reading.ip_at, header)))
