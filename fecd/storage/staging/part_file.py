"""An unfinished part is stored in two files, which are named after its first generation G.

`G.data` has each block at its offset in the part, and `G.heads` has a record of each block. Nothing
is synced as it is written, and nothing read back is believed without its digest. So a crash, or
another program, can cost blocks but cannot corrupt one.
"""

import os
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from fecd.storage.fs.checksum import CHECKSUM_SIZE, checked_record, with_checksum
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
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.storage.staging.evicting_cache import EvictingCache
from fecd.wire.block import CONTENT_ID_SIZE, DIGEST_SIZE, HEAD_SIZE, Block, Head, Part, digest_of
from fecd.wire.header import Malformed

_RECORD = struct.Struct(f"<{HEAD_SIZE}sQ")
RECORD_SIZE = _RECORD.size + CHECKSUM_SIZE
_NO_RECORD = bytes(RECORD_SIZE)
BORROWED = b"\xff" * DIGEST_SIZE
"""This part digest marks a block that came from another content, and is only probably the same."""
COPIES = ".copies"
"""This ends the name of the directory in which a part's small files wait for their names."""


class BlockRecord(NamedTuple):
    """A record says which block is stored, and what its digest must be."""

    head: Head
    sent_at: int
    """This is the time of the sender's session, or zero if it has none."""

    @property
    def borrowed(self) -> bool:
        return self.head.part_digest == BORROWED

    def pack(self) -> bytes:
        return with_checksum(_RECORD.pack(self.head.pack(), self.sent_at))

    @classmethod
    def unpack(cls, raw: bytes) -> Self | None:
        """Returns the record with which `raw` begins, or None if that is not sound."""
        if (record := checked_record(raw, _RECORD.size)) is None:
            return None
        head, sent_at = _RECORD.unpack(record)
        try:
            return cls(Head.unpack(head), sent_at)
        except Malformed:
            return None


def records(heads: int, at_once: int) -> Iterator[tuple[int, BlockRecord | None]]:
    """Yields each index in a file of heads that is not empty, with its record if that is sound."""
    first = 0
    while raw := os.pread(heads, at_once * RECORD_SIZE, first * RECORD_SIZE):
        for index, at in enumerate(range(0, len(raw), RECORD_SIZE), first):
            if (record := raw[at : at + RECORD_SIZE]) != _NO_RECORD:
                yield index, BlockRecord.unpack(record)
        first += at_once


class _Descriptors(NamedTuple):
    heads: int
    data: int


class OpenParts:
    """This bounds a store's descriptors, by closing the part that was used longest ago."""

    def __init__(self, most: int) -> None:
        self._files = EvictingCache[PartFile, None](most, lambda file, _: file.close())

    def use(self, file: "PartFile") -> None:
        self._files[file] = None

    def forget(self, file: "PartFile") -> None:
        self._files.pop(file, None)


class PartFile:
    """A part file stores one part's blocks, and finds out which of them are still sound."""

    def __init__(
        self,
        directory: Path,
        part: Part,
        open_parts: OpenParts,
        checked: CheckedBlocks,
        make_directory: Callable[[], None],
        limits: StorageLimits,
    ) -> None:
        self.content = bytes.fromhex(directory.name)
        self.part = part
        self.limits = limits
        self.checked = checked
        self.data_path = directory / f"{part.first}.data"
        self.heads_path = directory / f"{part.first}.heads"
        self.copies_path = directory / f"{part.first}{COPIES}"
        self.waits_path = directory / f"{part.first}.waits"
        """An empty file here tells a later run that the part was waiting for a hook."""
        self.blocks = 0
        self.manifest = b""
        """Once it is known, the manifest stands in for the data's end, which delivery cuts off."""
        self.suspect = False
        """True if the files were not as we left them, so `blocks` may be wrong until `recheck`."""
        self.rewritten = False
        """True if the last `recheck` found the files deleted or replaced, and wrote them again."""
        self._open_parts = open_parts
        self._make_directory = make_directory
        self._fds: _Descriptors | None = None
        self._data_as_left: tuple[int, int, int] | None = None
        """We left `G.data` with this inode, size and mtime."""
        self._heads_as_left = 0, 0
        """We left `G.heads` with this inode and size."""

    @property
    def complete(self) -> bool:
        return self.blocks >= len(self.part.generations)

    def descriptors(self) -> _Descriptors:
        """Opens the files if need be. The descriptors are valid until another part is used."""
        if self._fds is None:
            self.notice_changes()
            first_use = self._data_as_left is None
            self._fds = self._open()
            self._remember_files(self._fds)
            if first_use and self._heads_as_left[1]:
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

    def _remember_files(self, fds: _Descriptors) -> None:
        self._data_as_left = _data_state(fds.data)
        self._heads_as_left = Version.of(os.fstat(fds.heads))[:2]

    def _remember_write(self, data: int, end_of_records: int) -> None:
        self._data_as_left = _data_state(data)
        inode, size = self._heads_as_left
        self._heads_as_left = inode, max(size, end_of_records)

    def close(self) -> None:
        fds, self._fds = self._fds or (), None
        self._open_parts.forget(self)
        for fd in fds:
            os.close(fd)

    def discard(self) -> None:
        self.close()
        self.blocks = 0
        self.manifest = b""
        self._data_as_left = None
        remove_directory(self.copies_path)
        remove(self.heads_path)
        remove(self.data_path)

    def notice_changes(self) -> None:
        """Sets `suspect` if the files look changed. Delivery does not rely on this cheap test."""
        if self._data_as_left is not None:
            data, heads = version_at(self.data_path), version_at(self.heads_path)
            self.suspect |= data is None or data[:3] != self._data_as_left
            self.suspect |= heads is None or heads[:2] != self._heads_as_left

    def add(self, block: Block, sent_at: int) -> None:
        """Stores a block, unless it is there already and is neither suspect nor borrowed."""
        head = block.head
        if head.part != self.part:
            raise Malformed("its blocks disagree")
        self.checked.remember(block)
        fds = self.descriptors()
        at = self._record_offset(head.generation)
        self.suspect |= _data_state(fds.data) != self._data_as_left
        raw = os.pread(fds.heads, RECORD_SIZE, at)
        # A record that is not empty may still be unsound, since a full disk can tear one.
        known = BlockRecord.unpack(raw) if raw.strip(b"\0") else None
        if known and not (self.suspect or known.borrowed):
            return
        try:
            self._write(fds, block.data, BlockRecord(head, sent_at))
        except OSError:
            self._remember_files(fds)  # our own change is no reason to read every block again
            raise
        self.blocks += not known
        self._remember_write(fds.data, at + RECORD_SIZE)

    def _write(
        self, fds: _Descriptors, data: bytes | bytearray | memoryview, record: BlockRecord
    ) -> None:
        generation = record.head.generation
        write_at(fds.data, data, self.part.span(generation)[0])
        write_at(fds.heads, record.pack(), self._record_offset(generation))

    def _record_offset(self, generation: int) -> int:
        return (generation - self.part.first) * RECORD_SIZE

    def add_consecutive(self, blocks: Sequence[Block], sent_at: int) -> bool:
        """Stores consecutive blocks that are all new. If it returns False, `add` must take each."""
        if self._fds is None or self.suspect or blocks[0].head.part != self.part:
            return False
        heads, data = self._fds
        first = blocks[0].head.generation - self.part.first
        at = first * RECORD_SIZE
        packed = b"".join(BlockRecord(block.head, sent_at).pack() for block in blocks)
        try:
            self.suspect = _data_state(data) != self._data_as_left
            if self.suspect or os.pread(heads, len(packed), at).strip(b"\0"):
                return False
            for index, block in enumerate(blocks, first):
                self.checked.remember(block)
                write_at(data, block.data, index * self.part.block_size)
            write_at(heads, packed, at)
            self._remember_write(data, at + len(packed))
        except OSError:
            self.suspect = True  # some of the records may be there, and are not counted
            return False
        self.blocks += len(blocks)
        return True

    def stored(self, *, borrowed: bool = True) -> list[int]:
        """Returns the generations that have a record."""
        return [one.head.generation for one in self.records() if borrowed or not one.borrowed]

    def drop_borrowed(self) -> list[int]:
        """Forgets the borrowed blocks, and returns their generations."""
        borrowed = [one.head.generation for one in self.records() if one.borrowed]
        for generation in borrowed:
            write_at(self.descriptors().heads, _NO_RECORD, self._record_offset(generation))
        self.blocks -= len(borrowed)
        return borrowed

    def has_all_records(self) -> bool:
        """Says whether every block has a record, without checking the blocks themselves."""
        blocks = len(self.part.generations)
        heads, data = version_at(self.heads_path), version_at(self.data_path)
        long_enough = data is not None and heads is not None and heads.size >= blocks * RECORD_SIZE
        return long_enough and len(self.stored()) == blocks

    def records(self) -> Iterator[BlockRecord]:
        found = records(self.descriptors().heads, self.limits.records_at_once)
        return (record for index, record in found if record and self._belongs(record, index))

    def _belongs(self, record: BlockRecord, index: int) -> bool:
        head = record.head
        found = head.content, head.part, head.generation
        return found == (self.content[:CONTENT_ID_SIZE], self.part, self.part.first + index)

    def recheck(self) -> list[int]:
        """Reads every block, wipes the records of those that fail, and returns the good ones.

        If the files were deleted or replaced while we held them open, they are written again.
        """
        old = fds = self.descriptors()
        there = [version_at(path) for path in (self.heads_path, self.data_path)]
        self.rewritten = [v and v.inode for v in there] != [os.fstat(fd).st_ino for fd in old]
        if not self.rewritten:
            good = self._check_blocks(old, copy_to=None)
        else:
            remove(self.heads_path)
            remove(self.data_path)
            fds = self._fds = self._open()
            try:
                good = self._check_blocks(old, copy_to=fds)
            finally:
                for fd in old:
                    os.close(fd)
        self._remember_files(fds)
        self.blocks = len(good)
        self.suspect = False
        return good

    def _check_blocks(self, fds: _Descriptors, copy_to: _Descriptors | None) -> list[int]:
        good = []
        for index, record in records(fds.heads, self.limits.records_at_once):
            if record and (block := self._checked_block(fds.data, record, index)):
                good.append(block.head.generation)
                if copy_to:
                    self._write(copy_to, block.data, record)
            elif not copy_to:
                write_at(fds.heads, _NO_RECORD, index * RECORD_SIZE)
        return good

    def _checked_block(self, data: int, record: BlockRecord, index: int) -> Block | None:
        if not self._belongs(record, index):
            return None
        raw = self.read(data, record.head.generation)
        return Block(record.head, raw) if digest_of(raw) == record.head.digest else None

    def read(self, data: int, generation: int) -> bytes:
        """Returns a block's bytes as the descriptor `data` has them, without checking them."""
        offset, length = self.part.span(generation)
        block = os.pread(data, length, offset)
        cut = self.part.size - self.part.manifest_size
        if len(block) < length and offset + len(block) >= cut:
            block += self.manifest[offset + len(block) - cut : offset + length - cut]
        return block

    def block(self, generation: int) -> Block | None:
        """Returns a block if it is stored, is not borrowed and passes its digest."""
        heads, data = self.descriptors()
        record = BlockRecord.unpack(os.pread(heads, RECORD_SIZE, self._record_offset(generation)))
        if record is None or record.borrowed:
            return None
        return self._checked_block(data, record, generation - self.part.first)

    def digests(self) -> tuple[BlockRecord, bytes, bool]:
        """Returns the last block's record, all the digests, and whether any block is borrowed.

        That record is given the latest sending time of all. Raises StoredDataChanged if a record
        is missing, and Malformed unless all are of one version of the part.
        """
        digests = bytearray()
        sent_at = 0
        borrowed = False
        last = None
        for last in self.records():
            digests += last.head.digest
            sent_at = max(sent_at, last.sent_at)
            borrowed |= last.borrowed
        if last is None or len(digests) != len(self.part.generations) * DIGEST_SIZE:
            raise StoredDataChanged
        if digest_of(digests) != last.head.part_digest:
            raise Malformed("its digest does not match")
        return BlockRecord(last.head, sent_at), bytes(digests), borrowed


def _data_state(fd: int) -> tuple[int, int, int]:
    return Version.of(os.fstat(fd))[:3]


def _open_file(path: Path) -> int:
    flags = os.O_RDWR | os.O_CREAT | PLAIN
    try:
        return os.open(path, flags, 0o600)
    except PermissionError:  # a delivery that was cut short gave it its final mode
        os.chmod(path, 0o600)
        return os.open(path, flags, 0o600)
