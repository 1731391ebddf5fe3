"""The header that opens every packet, and the limits on what it may say."""

import struct
from enum import IntEnum
from typing import NamedTuple

from fecd.kernels.crc import CRC_SIZE


class Kind(IntEnum):
    """What a packet carries."""

    FILES = 0
    BYTES = 1
    DATAGRAMS = 2
    NOTICE = 3
    REPORT = 4
    SERIES_INFO = 6
    """5 is no kind, since sealing uses it for a block's data."""
    CROSS = 7
    SIZES = 8
    PART_IDS = 9
    QUEUE_STATUS = 10
    PREVIEW = 11
    WINDOW = 12
    STATUS = 13
    CHALLENGE = 14
    FRAGMENT = 15


class Malformed(ValueError):
    """The peer's mistake: what arrived breaks the specification."""


VERSION = 0xF1
SEALED = 0x80
"""Set in the kind byte of a transfer that has a key."""
AGAIN = 0x40
"""Set in the kind byte when a watcher sends a transfer again. Release 0.1 drops such packets."""
SIGNED = 0x20
"""Set in the kind byte of a signed transfer of files. Releases 0.1 and 0.2 drop such packets."""
COMPRESSED = 0x10
"""Set in the kind byte of a compressed transfer. Releases 0.1 and 0.2 drop such packets."""
KIND_MASK = 0x0F
"""These bits of the kind byte are the `Kind`."""

HEADER = struct.Struct("<BBBBHHIIIII")
HEADER_SIZE = HEADER.size
AT_KIND, AT_CODE, AT_LEFT, AT_K, AT_WIDTH = 1, 2, 3, 4, 6
AT_TRANSFER, AT_GENERATION, AT_INDEX, AT_SERIAL, AT_CHECK = 8, 12, 16, 20, 24
FRAMING = HEADER_SIZE + CRC_SIZE

MIN_PACKET = 160
"""A link must take packets of this many bytes, in which a keyed notice with a short name fits."""
MAX_PACKET = 65507
"""A UDP datagram over IPv4 has at most this many bytes."""
WRAP = 1 << 32
MAX_LEFT = 255
MAX_GENERATION_BYTES = 8 << 20
"""So that one packet cannot claim more than a small part of a receiver's memory."""
MAX_GENERATIONS = 1 << 24
"""In a transfer of files: 5.4 TiB at the default sizes."""


class Header(NamedTuple):
    """The fields that a sender chooses. The serial number and the checks are added last."""

    kind: int
    transfer: int
    generation: int = 0
    packet_index: int = 0
    code: int = 0
    k: int = 0
    left: int = 0

    def draft(self, payload: bytes) -> bytes:
        """A packet for `packets.finish` to complete."""
        kind, transfer, generation, index, code, k, left = self
        width = len(payload) + CRC_SIZE
        fields = (VERSION, kind, code, min(left, MAX_LEFT), k, width, transfer, generation, index)
        return HEADER.pack(*fields, 0, 0) + payload + bytes(CRC_SIZE)
