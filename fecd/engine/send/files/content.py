"""Defines what a sender of files reads from."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from blake3 import blake3

from fecd.engine.send.files.layout import Layout, lay_out
from fecd.engine.send.limits import DEFAULT_LIMITS, SendLimits
from fecd.wire.block import CONTENT_ID_SIZE
from fecd.wire.manifest import Entry
from fecd.wire.part_ids import PartId


class Content(Protocol):
    """A content is the files of one transfer, laid out in parts."""

    id: bytes
    layout: Layout
    part_ids: Sequence[PartId]
    """There is either an id for each part, or none at all."""

    def read(self, part: int, offset: int, into: memoryview) -> None:
        """Fills `into` from a part. Each part is first read from start to end, in order."""


class MemoryContent:
    """This content is made of bytes in memory, of which it keeps a copy of its own."""

    def __init__(
        self,
        files: Mapping[Entry, bytes | memoryview],
        block_size: int,
        limits: SendLimits = DEFAULT_LIMITS,
    ) -> None:
        self.layout = lay_out(list(files), block_size, limits)
        data, packed = list(files.values()), self.layout.packed
        self.parts = [
            b"".join([*(data[at] for at in members), *(packed[at] for at in members)])
            for members in self.layout.members
        ]
        digest = blake3(b"%d" % block_size)
        for part in self.parts:
            digest.update(part)
        self.part_ids: Sequence[PartId] = ()
        self.id = digest.digest(CONTENT_ID_SIZE)

    def read(self, part: int, offset: int, into: memoryview) -> None:
        into[:] = memoryview(self.parts[part])[offset : offset + len(into)]
