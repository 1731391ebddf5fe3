"""Names for parts that hold across contents, so that progress belongs to the file."""

import struct
from typing import NamedTuple, Self

from fecd.wire.header import Malformed

FILES_ID_SIZE, CHANGE_ID_SIZE = 12, 8
_ENTRY = struct.Struct(f"<I{FILES_ID_SIZE}s{CHANGE_ID_SIZE}s")
PART_ID_SIZE = _ENTRY.size


class PartId(NamedTuple):
    """Two parts with the same `files` and `change` have the same bytes."""

    first: int
    files: bytes
    """Of names, sizes, inodes and modification times. Equal ones probably have the same bytes."""
    change: bytes
    """Of the change times, which a new hard link moves just as a write does."""


class PartIds(NamedTuple):
    """Those of some of a content's parts."""

    entries: tuple[PartId, ...]

    def pack(self) -> bytes:
        return b"".join(_ENTRY.pack(*entry) for entry in self.entries)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        if len(raw) % PART_ID_SIZE:
            raise Malformed("a control message is cut short")
        return cls(tuple(map(PartId._make, _ENTRY.iter_unpack(raw))))
