"""The blocks of one unfinished part: the files `G.data` and `G.heads`.

Nothing here is synced as it is written, and nothing read back is believed without its digest. So a
crash, or another program, can cost blocks but cannot corrupt one.
"""

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from blake3 import blake3

from fecd.storage.fs.disk import (
    PLAIN,
    StoredDataChanged,
    forget_cache,
    remove,
    remove_directory,
    version_at,
    write_at,
)
from fecd.storage.fs.version import Version
from fecd.storage.limits import StorageLimits
from fecd.wire.block import DIGEST_SIZE, HEAD_SIZE, Block, Head, Part, digest_of
from fecd.wire.header import Malformed

_RECORD = struct.Struct(f"<{HEAD_SIZE}sQ")
_CHECK_SIZE = 8
RECORD_SIZE = _RECORD.size + _CHECK_SIZE
_NO_RECORD = bytes(RECORD_SIZE)
BORROWED = b"\xff" * DIGEST_SIZE
"""In a record's part digest: the block is of another content, and only probably the same."""
COPIES = ".copies"
"""Ends the name of the directory in which a part's small files wait for their names."""


class BlockRecord(NamedTuple):
    """The record of one block."""

    head: Head
    sent_at: int
    """Zero without a key."""

    @property
    def borrowed(self) -> bool:
        return self.head.part_digest == BORROWED

    def pack(self) -> bytes:
        record = _RECORD.pack(self.head.pack(), self.sent_at)
        return record + blake3(record).digest(_CHECK_SIZE)

    @classmethod
    def unpack(cls, raw: bytes) -> Self | None:
        record = raw[: _RECORD.size]
        if blake3(record).digest(_CHECK_SIZE) != raw[_RECORD.size : RECORD_SIZE]:
            return None
        head, sent_at = _RECORD.unpack(record)
        try:
            return cls(Head.unpack(head), sent_at)
        except Malformed:
            return None


def records(heads: int, at_once: int) -> Iterator[tuple[int, BlockRecord | None]]:
    """Each place in a file of heads that is not empty, with its record if that is sound."""
    first = 0
    while raw := os.pread(heads, at_once * RECORD_SIZE, first * RECORD_SIZE):
        for place, at in enumerate(range(0, len(raw), RECORD_SIZE), first):
            if (record := raw[at : at + RECORD_SIZE]) != _NO_RECORD:
                yield place, BlockRecord.unpack(record)
        first += at_once


class _Descriptors(NamedTuple):
    heads: int
    data: int


class OpenParts:
    """Bounds the descriptors that a store holds, by closing the part that was used longest ago."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._parts: dict[PartFile, None] = {}

    def use(self, part: "PartFile") -> None:
        self._parts.pop(part, None)
        self._parts[part] = None
        if len(self._parts) > self._most:
            next(iter(self._parts)).close()

    def forget(self, part: "PartFile") -> None:
        self._parts.pop(part, None)


class PartFile:
    """Stores one part's blocks, and finds out which of them are still sound."""

    def __init__(
        self,
        directory: Path,
        part: Part,
        open_parts: OpenParts,
        make_directory: Callable[[], None],
        limits: StorageLimits,
    ) -> None:
        self.limits = limits
        self.content, self.part = bytes.fromhex(directory.name), part
        self.data_path = directory / f"{self.part.first}.data"
        self.heads_path = directory / f"{self.part.first}.heads"
        self.copies_path = directory / f"{self.part.first}{COPIES}"
        self.waits_path = directory / f"{self.part.first}.waits"
        """An empty file, which tells a later run that the part was waiting for a hook."""
        self.blocks = 0
        self.manifest = b""
        """Once known. It stands in for the end of the data, which delivery cuts off."""
        self.suspect = False
        """Its files were not as we left them, so `blocks` may be wrong until `recheck`."""
        self.rewritten = False
        """The last `recheck` found them deleted or replaced, and wrote them again."""
        self._open_parts, self._make_directory = open_parts, make_directory
        self._fds: _Descriptors | None = None
        self._data_left: tuple[int, ...] | None = None
        """The data's inode, size and time, as we left it."""
        self._heads_left = 0, 0
        """The inode of the heads, and their size."""

    @property
    def complete(self) -> bool:
        return self.blocks >= len(self.part.generations)

    def descriptors(self) -> _Descriptors:
        """Valid until another part is used."""
        if self._fds is None:
            self.notice_changes()
            first, self._fds = self._data_left is None, self._open()
            self._note_files()
            if first and self._heads_left[1]:
                self.suspect = True
                forget_cache(self._fds.data)
        self._open_parts.use(self)
        return self._fds

    def _open(self) -> _Descriptors:
        self._make_directory()
        heads = _open_file(self.heads_path)
        try:
            return _Descriptors(heads, _open_file(self.data_path))
        except OSError:
            os.close(heads)
            raise

    def _note_files(self) -> None:
        assert self._fds is not None
        self._data_left = Version.of(os.fstat(self._fds.data))[:3]
        self._heads_left = Version.of(os.fstat(self._fds.heads))[:2]

    def close(self) -> None:
        fds, self._fds = self._fds or (), None
        self._open_parts.forget(self)
        for fd in fds:
            os.close(fd)

    def discard(self) -> None:
        self.close()
        self.blocks, self.manifest, self._data_left = 0, b"", None
        remove_directory(self.copies_path)
        remove(self.heads_path)
        remove(self.data_path)

    def notice_changes(self) -> None:
        """A cheap early warning, which sets `suspect`. Delivery does not rely on it."""
        if self._data_left is not None:
            data, heads = version_at(self.data_path), version_at(self.heads_path)
            self.suspect |= data is None or data[:3] != self._data_left
            self.suspect |= heads is None or heads[:2] != self._heads_left

    def add(self, block: Block, sent_at: int) -> bool:
        """Store a block, and say whether it was new."""
        head = block.head
        if head.part != self.part:
            raise Malformed("its blocks disagree")
        heads, data = self.descriptors()
        at = (head.generation - self.part.first) * RECORD_SIZE
        self.suspect |= Version.of(os.fstat(data))[:3] != self._data_left
        record = os.pread(heads, RECORD_SIZE, at)
        known = (
            BlockRecord.unpack(record) if record.strip(b"\0") else None
        )  # a full disk can tear one
        if known and not (self.suspect or known.borrowed):
            return False
        try:
            write_at(data, block.data, self.part.span(head.generation)[0])
            write_at(heads, BlockRecord(head, sent_at).pack(), at)
        except OSError:
            self._note_files()  # the change is our own, and no reason to read every block again
            raise
        self.blocks += not known
        self._data_left = Version.of(os.fstat(data))[:3]
        self._heads_left = self._heads_left[0], max(self._heads_left[1], at + RECORD_SIZE)
        return not known

    def add_consecutive(self, blocks: Sequence[Block], sent_at: int) -> bool:
        """Store consecutive blocks that are all new. If it cannot, `add` must take each."""
        if self._fds is None or self.suspect or blocks[0].head.part != self.part:
            return False
        (heads, data), place = self._fds, blocks[0].head.generation - self.part.first
        at, packed = (
            place * RECORD_SIZE,
            b"".join(BlockRecord(b.head, sent_at).pack() for b in blocks),
        )
        try:
            self.suspect = Version.of(os.fstat(data))[:3] != self._data_left
            if self.suspect or os.pread(heads, len(packed), at).strip(b"\0"):
                return False
            for number, block in enumerate(blocks, place):
                write_at(data, block.data, number * self.part.block_size)
            write_at(heads, packed, at)
            self._data_left = Version.of(os.fstat(data))[:3]
        except OSError:
            self.suspect = True  # some of the records may be there, and are not counted
            return False
        self.blocks += len(blocks)
        self._heads_left = self._heads_left[0], max(self._heads_left[1], at + len(packed))
        return True

    def stored(self, *, borrowed: bool = True) -> list[int]:
        """The generations that have a record."""
        return [one.head.generation for one in self.records() if borrowed or not one.borrowed]

    def drop_borrowed(self) -> list[int]:
        """Forget the borrowed blocks, and say which they were."""
        borrowed = [one.head.generation for one in self.records() if one.borrowed]
        for place in (generation - self.part.first for generation in borrowed):
            write_at(self.descriptors().heads, _NO_RECORD, place * RECORD_SIZE)
        self.blocks -= len(borrowed)
        return borrowed

    def has_all_records(self) -> bool:
        """Whether it has a record of every block."""
        blocks = len(self.part.generations)
        heads, data = version_at(self.heads_path), version_at(self.data_path)
        long_enough = data is not None and heads is not None and heads.size >= blocks * RECORD_SIZE
        return long_enough and len(self.stored()) == blocks

    def records(self) -> Iterator[BlockRecord]:
        found = records(self.descriptors().heads, self.limits.records_at_once)
        return (stored for at, stored in found if stored and self._belongs(stored, at))

    def _belongs(self, stored: BlockRecord, place: int) -> bool:
        head = stored.head
        found = head.content, head.part, head.generation
        return found == (self.content, self.part, self.part.first + place)

    def recheck(self) -> list[int]:
        """The generations that pass their digests now. The others' records are wiped.

        If the files were deleted or replaced while we held them open, they are written again.
        """
        old = self.descriptors()
        there = [version_at(path) for path in (self.heads_path, self.data_path)]
        self.rewritten = [v and v.inode for v in there] != [os.fstat(fd).st_ino for fd in old]
        if not self.rewritten:
            good = self._sift(old, copy_to=None)
        else:
            remove(self.heads_path)
            remove(self.data_path)
            self._fds = self._open()
            try:
                good = self._sift(old, copy_to=self._fds)
            finally:
                for fd in old:
                    os.close(fd)
        self._note_files()
        self.blocks, self.suspect = len(good), False
        return good

    def _sift(self, fds: _Descriptors, copy_to: _Descriptors | None) -> list[int]:
        good = []
        for place, stored in records(fds.heads, self.limits.records_at_once):
            generation, data = self.part.first + place, None
            if stored and self._belongs(stored, place):
                data = self.read(fds.data, generation)
            if stored and data is not None and digest_of(data) == stored.head.digest:
                good.append(generation)
                if copy_to:
                    write_at(copy_to.data, data, self.part.span(generation)[0])
                    write_at(copy_to.heads, stored.pack(), place * RECORD_SIZE)
            elif not copy_to:
                write_at(fds.heads, _NO_RECORD, place * RECORD_SIZE)
        return good

    def read(self, data: int, generation: int) -> bytes:
        """A block as it is on disk, unchecked."""
        offset, length = self.part.span(generation)
        block = os.pread(data, length, offset)
        cut = self.part.size - self.part.manifest_size
        if len(block) < length and offset + len(block) >= cut:
            block += self.manifest[offset + len(block) - cut : offset + length - cut]
        return block

    def block(self, generation: int) -> Block | None:
        """If it is there, and passes its digest."""
        (heads, data), place = self.descriptors(), generation - self.part.first
        stored = BlockRecord.unpack(os.pread(heads, RECORD_SIZE, place * RECORD_SIZE))
        if stored is None or stored.borrowed or not self._belongs(stored, place):
            return None
        raw = self.read(data, generation)
        return Block(stored.head, raw) if digest_of(raw) == stored.head.digest else None

    def digests(self) -> tuple[BlockRecord, bytes, bool]:
        """The last record, with the latest sending time; all digests; and whether any is borrowed.

        Raises Harmed if one is missing, and Malformed unless they are of one version of the part.
        """
        digests, sent_at, last, borrowed = bytearray(), 0, None, False
        for last in self.records():
            digests += last.head.digest
            sent_at, borrowed = max(sent_at, last.sent_at), borrowed or last.borrowed
        if last is None or len(digests) != len(self.part.generations) * DIGEST_SIZE:
            raise StoredDataChanged
        if digest_of(digests) != last.head.part_digest:
            raise Malformed("its digest does not match")
        return BlockRecord(last.head, sent_at), bytes(digests), borrowed


def _open_file(path: Path) -> int:
    flags = os.O_RDWR | os.O_CREAT | PLAIN
    try:
        return os.open(path, flags, 0o600)
    except PermissionError:  # a delivery that was cut short gave it its final mode
        os.chmod(path, 0o600)
        return os.open(path, flags, 0o600)
