"""A control message that is too long for a link travels as several fragments.

A fragment has the header of its message, apart from the kind, and a slice of the sealed payload.
So nothing in a fragment is trusted: the message is opened only once it is whole again.
"""

import struct
import zlib

from cachetools import LRUCache

from fecd.codes.generation import INTACT
from fecd.wire.header import FRAMING, HEADER, HEADER_SIZE, KIND_MASK, Header, Kind
from fecd.wire.packets import Packet

_MARK = struct.Struct("<I")
"""A fragment opens with the CRC-32 of the whole payload, which tells two hosts' reports apart."""
_COUNT_SHIFT = 4
"""A fragment's `code` has the number of fragments from this bit on, and below it the real kind."""
_LONGEST = 2048
"""The fragments of one message hold at most this many bytes. The longest report has about 1,200."""
_MOST_OPEN = 256
"""This many messages may be incomplete at once, which takes under 1 MiB."""
_DIVISIBLE = {Kind.NOTICE, Kind.REPORT, Kind.SERIES_INFO, *range(Kind.SIZES, Kind.PREVIEW + 1)}
"""These kinds may come in fragments. Those of a sliding window fit any packet."""


def split(draft: bytes, size: int) -> list[bytes]:
    """Returns drafts of at most `size` bytes that carry a control packet, finished or not."""
    if len(draft) <= size:
        return [draft]
    _, kind, _, _, k, _, transfer, generation, index, _, _ = HEADER.unpack_from(draft)
    payload = draft[HEADER_SIZE:][: len(draft) - FRAMING]
    count = -(-len(payload) // (size - FRAMING - _MARK.size))
    each, mark = -(-len(payload) // count), _MARK.pack(zlib.crc32(payload))
    code = count << _COUNT_SHIFT | kind & KIND_MASK
    header = Header(kind & ~KIND_MASK | Kind.FRAGMENT, transfer, generation, index, code, k)
    return [
        header._replace(left=count - 1 - at).draft(mark + payload[at * each :][:each])
        for at in range(count)
    ]


class FragmentJoiner:
    """This joins fragments that come in any order, and forgets the oldest when full."""

    def __init__(self) -> None:
        self._open: LRUCache[tuple[object, ...], dict[int, bytes]] = LRUCache(_MOST_OPEN)

    def add(self, packet: Packet, payload: bytes) -> tuple[Packet, bytes] | None:
        """Takes a fragment. Returns the header and the payload of a message that it completes."""
        count, kind = packet.code >> _COUNT_SHIFT, packet.code & KIND_MASK
        mark, piece = payload[: _MARK.size], payload[_MARK.size :]
        possible = kind in _DIVISIBLE and packet.left < count and count * len(piece) <= _LONGEST
        if packet.state != INTACT or not possible:
            return None
        counter = packet.generation, packet.packet_index
        key = packet.transfer, packet.kind, packet.code, *counter, mark
        pieces = self._open.setdefault(key, {})
        pieces[packet.left] = piece
        if len(pieces) < count:
            return None
        del self._open[key]
        whole = b"".join(pieces[left] for left in reversed(range(count)))
        if _MARK.pack(zlib.crc32(whole)) != mark:
            return None
        return packet._replace(kind=packet.kind & ~KIND_MASK | kind, code=0, left=0), whole
