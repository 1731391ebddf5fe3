"""Reads the blocks of delivered parts, which the cross code needs in order to rebuild others.

A part's data is held open until its span is whole, so a program may take the files away meanwhile.
Failing that, as after a restart, they are read by name. Either way each block must pass its digest.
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
"""Held open for a transfer that has not spoken of a cross code, in case its outlook is late."""


class _Held(NamedTuple):
    fd: int
    last: Head
    digests: bytes
    manifest: bytes
    """Of a part of one file, whose delivery cuts it off."""

    @property
    def pinned(self) -> int:
        """The bytes on disk that only this descriptor keeps there, until a file is taken away."""
        return 0 if self.manifest else self.last.part.size

    def block(self, generation: int) -> Block | None:
        part = self.last.part
        offset, length = part.span(generation)
        in_file = part.data_in(generation) if self.manifest else length
        start = max(0, offset - (part.size - part.manifest_size))
        data = os.pread(self.fd, in_file, offset) + self.manifest[start:][: length - in_file]
        return _checked(self.last, self.digests, generation, data)


class DeliveredParts:
    """Those of one content that are held open, by their first generations."""

    def __init__(self) -> None:
        self._held: dict[int, _Held] = {}
        self.pinned = 0

    def __len__(self) -> int:
        return len(self._held)

    def hold(self, whole: WholePart, most: int | None = None) -> None:
        """Before its delivery. The oldest makes way at `most`, or when descriptors are few."""
        self.release(whole.part.first)
        most = most or min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], 1 << 16) // 4
        while len(self._held) >= most:
            self.release(next(iter(self._held)))
        alone = whole.becomes_its_file
        with contextlib.suppress(OSError):
            fd = os.open(whole.file.data_path, os.O_RDONLY | disk.PLAIN)
            held = _Held(fd, whole.last_block.head, whole.digests, whole.file.manifest * alone)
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
    """A delivered part, put together again from the files in the output directory."""

    def __init__(self, root: Path, note: DeliveryRecord) -> None:
        self._root, self._note, self._entries = root, note, note.entries()
        self._starts = [0, *itertools.accumulate(entry.packed_size for entry in self._entries)]

    def digests(self) -> Generator[int, None, bytes | None]:
        """Of its blocks, if they are as they were sent. Yields the bytes read."""
        digests = bytearray()
        for generation in self._note.part.generations:
            if (data := self._read(generation)) is None:
                return None
            digests += digest_of(data)
            yield len(data)
        return (
            bytes(digests) if digest_of(digests) == self._note.last_block.head.part_digest else None
        )

    def block(self, digests: bytes, generation: int) -> Block | None:
        data = self._read(generation)
        return (
            None
            if data is None
            else _checked(self._note.last_block.head, digests, generation, data)
        )

    def _read(self, generation: int) -> bytes | None:
        (offset, length), pieces = self._note.part.span(generation), []
        end, first = offset + length, bisect.bisect_right(self._starts, offset) - 1
        for entry, start in zip(self._entries[first:], self._starts[first:], strict=False):
            if (size := min(start + entry.packed_size, end) - max(start, offset)) <= 0:
                continue
            if entry.type != EntryType.FILE or objection(entry):
                return None
            try:
                with disk.opened(
                    self._root / os.fsdecode(entry.name), os.O_RDONLY | disk.PLAIN
                ) as fd:
                    pieces.append(packed.read(fd, entry, max(0, offset - start), size))
            except OSError:
                return None
        cut = self._starts[-1]
        return b"".join([*pieces, self._note.manifest[max(0, offset - cut) : max(0, end - cut)]])


def _checked(last: Head, digests: bytes, generation: int, data: bytes) -> Block | None:
    at = (generation - last.part.first) * DIGEST_SIZE
    if (digest := digest_of(data)) != digests[at : at + DIGEST_SIZE]:
        return None
    part_digest = last.part_digest if generation == last.generation else bytes(DIGEST_SIZE)
    return Block(last._replace(generation=generation, digest=digest, part_digest=part_digest), data)
