"""A compressed byte stream carries its pieces in the records of an ordinary one.

The first byte of each record says whether a piece opens there, so that a receiver finds the next
piece after a gap or a late start, whatever the data is.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple, Self

from fecd.wire.compression import compress
from fecd.wire.header import Malformed

MAX_PIECE = 256 << 10
"""A piece has at most this many bytes. Larger ones would shrink text by under 1% more."""
OPENS, CONTINUES = b"\1", b"\0"

_HEAD = struct.Struct("<QII")
PIECE_HEAD_SIZE = _HEAD.size


class PieceHead(NamedTuple):
    """This follows the first byte of the record that opens a piece."""

    offset: int
    size: int
    """The piece has these bytes of the sender's input."""
    packed_size: int

    @classmethod
    def unpack(cls, raw: bytes | memoryview) -> Self:
        if len(raw) < PIECE_HEAD_SIZE:
            raise Malformed("a piece's head is cut short")
        head = cls._make(_HEAD.unpack_from(raw))
        if not 0 < head.packed_size <= head.size <= MAX_PIECE:
            raise Malformed("a piece's head has impossible sizes")
        return head


class PieceWriter:
    """This compresses one stream's input, for records that each hold `record_size` bytes."""

    def __init__(self, record_size: int) -> None:
        self.record_size = record_size
        """This may change between two calls of `pieces`."""
        self._offset = 0

    def pieces(self, data: bytes) -> Iterator[bytes]:
        """Yields the joined records of each piece. The caller begins a new record with each."""
        room = self.record_size - len(OPENS)
        for start in range(0, len(data), MAX_PIECE):
            packed = compress(plain := data[start : start + MAX_PIECE])
            piece = _HEAD.pack(self._offset, len(plain), len(packed)) + packed
            self._offset += len(plain)
            records = (piece[at : at + room] for at in range(0, len(piece), room))
            yield OPENS + CONTINUES.join(records)
