"""Joins IP fragments, as the kernel does for a socket. Each must have its IP header intact."""

import struct
from dataclasses import dataclass, field

from cachetools import FIFOCache

from fecd.net.capture import frames

_UNFINISHED = 64
"""This many datagrams are kept. Fragments come together, so an older one has lost some."""
_MOST_PIECES = 256
"""A datagram is given up at this many fragments. At an MTU of 576 the longest has 119."""
_LONGEST = 0xFFFF
_V4 = struct.Struct("!4x2sH4x8s")
"""This reads IPv4's identification, its flags with the offset, and its addresses."""
_V4_MORE, _V4_OFFSET = 0x2000, 0x1FFF
_V6_FRAGMENT = struct.Struct("!BxH4s")
"""This reads the protocol, offset with flag, and identification of IPv6's fragment header."""


@dataclass
class _Datagram:
    pieces: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None


class Reassembler:
    """A reassembler holds the fragments of the latest few datagrams."""

    def __init__(self) -> None:
        self._unfinished: FIFOCache[bytes, _Datagram] = FIFOCache(_UNFINISHED)

    def add(self, header: bytes, payload: bytes) -> bytes | None:
        """Returns an IP packet, once the fragment completes one."""
        if version_6 := len(header) == frames.IPV6_HEADER and header[0] >> 4 == 6:
            protocol, place, number = _V6_FRAGMENT.unpack_from(payload)
            if protocol != frames.UDP:
                return None
            addresses, payload = header[frames.V6_SOURCE :], payload[_V6_FRAGMENT.size :]
            offset, more = place & ~7, place & 1
        else:
            number, place, addresses = _V4.unpack_from(header)
            offset, more = 8 * (place & _V4_OFFSET), place & _V4_MORE
        if (whole := self._collect(number + addresses, offset, payload, last=not more)) is None:
            return None
        if version_6:
            return struct.pack("!B3xHBx", 0x60, len(whole), frames.UDP) + addresses + whole
        size = frames.IPV4_HEADER + len(whole)
        return struct.pack("!BxH5xB2x", 0x45, size, frames.UDP) + addresses + whole

    def _collect(self, name: bytes, offset: int, piece: bytes, *, last: bool) -> bytes | None:
        datagram = self._unfinished.setdefault(name, _Datagram())
        end = offset + len(piece)
        if not piece or end + frames.IPV4_HEADER > _LONGEST:
            return None
        datagram.pieces[offset] = piece
        datagram.size = end if last else datagram.size
        held = sum(map(len, datagram.pieces.values()))
        if held < (datagram.size or _LONGEST) and len(datagram.pieces) < _MOST_PIECES:
            return None
        del self._unfinished[name]
        whole = bytearray()
        for at, each in sorted(datagram.pieces.items()):
            if at != len(whole):
                return None
            whole += each
        return bytes(whole) if len(whole) == datagram.size else None
