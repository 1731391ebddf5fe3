"""This module reads the blocks of delivered parts, which the cross code needs to rebuild others.

A part's data is held open until its span is whole, so that another program may take the delivered
files away meanwhile. Where it is not open, as after a restart, the files are read by their names.
Either way each block must pass its digest.
"""

import bisect
import contextlib
import itertools
import os
import resource
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

from fecd.storage.fs import disk, packed
from fecd.storage.staging.delivery_record import DeliveryRecord
from fecd.storage.staging.whole_part import WholePart
from fecd.wire.block import DIGEST_SIZE, Block, Head, digest_of
from fecd.wire.manifest import EntryType, objection

FEW_PARTS = 16
"""A transfer with no known cross code has this many held open, in case its series info is late."""
_MOST_DESCRIPTORS = 1 << 16
"""A higher limit on the process's open files counts as this one."""
_DESCRIPTOR_SHARE = 4
"""A content's delivered parts may hold one in this many of the process's descriptors."""


class _Held(NamedTuple):
    """This is a delivered part whose data is still open."""

    fd: int
    last: Head
    digests: bytes
    manifest: bytes
    """The manifest is kept if delivery cuts it off the data, and is otherwise empty."""

    @property
    def pinned(self) -> int:
        """Returns the bytes that only this descriptor keeps on disk, while no file is removed."""
        return 0 if self.manifest else self.last.part.size

    def block(self, generation: int) -> Block | None:
        part = self.last.part
        offset, length = part.span(generation)
        in_file = part.data_in(generation) if self.manifest else length
        start = max(0, offset - (part.size - part.manifest_size))
        data = os.pread(self.fd, in_file, offset) + self.manifest[start:][: length - in_file]
        return _checked(self.last, self.digests, generation, data)


class DeliveredParts:
    """This holds one content's delivered parts open, and finds them by their first generations."""

    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}
        self.pinned = 0
        """Only these descriptors keep this many bytes on disk."""

    def __len__(self) -> int:
        return len(self._held)

    def hold(self, whole: WholePart, most: int | None = None) -> None:
        """Opens a part that is about to be delivered.

        The oldest parts are closed to stay within `most`, or else within a share of descriptors.
        """
        self.release(whole.part.first)
        allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = most or min(allowed, _MOST_DESCRIPTORS) // _DESCRIPTOR_SHARE
        while len(self._held) >= most:
            self.release(next(iter(self._held)))
        manifest = whole.file.manifest if whole.becomes_its_file else b""
        with contextlib.suppress(OSError):
            fd = os.open(whole.file.data_path, os.O_RDONLY | disk.PLAIN)
            held = _Held(fd, whole.last_block.head, whole.digests, manifest)
            self._held[whole.part.first] = held
            self.pinned += held.pinned

    def release(self, first: int) -> None:
        if held := self._held.pop(first, None):
            self.pinned -= held.pinned
            with contextlib.suppress(OSError):
                os.close(held.fd)

    def release_below(self, generation: float) -> None:
        for first, held in list(self._held.items()):
            if held.last.part.generations.stop <= generation:
                self.release(first)

    def block(self, first: int, generation: int) -> Block | None:
        held = self._held.get(first)
        return held.block(generation) if held else None


class NamedPart:
    """This puts a delivered part together again from its files in the output directory."""

    def __init__(self, root: Path, record: DeliveryRecord) -> None:
        self._root = root
        self._record = record
        self._entries = record.entries()
        self._starts = [0, *itertools.accumulate(entry.packed_size for entry in self._entries)]

    def digests(self) -> Generator[int, None, bytes | None]:
        """Returns the blocks' digests, or None if a file has changed. Yields the bytes read."""
        digests = bytearray()
        for generation in self._record.part.generations:
            if (data := self._read(generation)) is None:
                return None
            digests += digest_of(data)
            yield len(data)
        return (
            bytes(digests)
            if digest_of(digests) == self._record.last_block.head.part_digest
            else None
        )

    def block(self, digests: bytes, generation: int) -> Block | None:
        data = self._read(generation)
        return (
            None
            if data is None
            else _checked(self._record.last_block.head, digests, generation, data)
        )

    def _read(self, generation: int) -> bytes | None:
        offset, length = self._record.part.span(generation)
        end = offset + length
        first = bisect.bisect_right(self._starts, offset) - 1
        pieces = []
        for entry, start in zip(self._entries[first:], self._starts[first:], strict=False):
            if (size := min(start + entry.packed_size, end) - max(start, offset)) <= 0:
                continue
            if entry.type != EntryType.FILE or objection(entry):
                return None
            path = self._root / os.fsdecode(entry.name)
            try:
                with disk.opened(path, os.O_RDONLY | disk.PLAIN) as fd:
                    pieces.append(packed.read(fd, entry, max(0, offset - start), size))
            except OSError:
                return None
        cut = self._starts[-1]
        return b"".join([*pieces, self._record.manifest[max(0, offset - cut) : max(0, end - cut)]])


def _checked(last: Head, digests: bytes, generation: int, data: bytes) -> Block | None:
    at = (generation - last.part.first) * DIGEST_SIZE
    if (digest := digest_of(data)) != digests[at : at + DIGEST_SIZE]:
        return None
    part_digest = last.part_digest if generation == last.generation else bytes(DIGEST_SIZE)
    return Block(last._replace(generation=generation, digest=digest, part_digest=part_digest), data)
