"""What is kept of a part once its delivery has begun: the file `G.note`.

A note says what was delivered, and never that it is still there. For that, `still_there` looks.
"""

import contextlib
import itertools
import os
import stat
import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Self

from blake3 import blake3

from fecd.storage.fs import disk, packed
from fecd.storage.staging.part_file import RECORD_SIZE, BlockRecord
from fecd.wire.block import Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, EntryType, objection, unpack_manifest

_CHECK_SIZE = 16
_FIELDS = struct.Struct("<BqIq")
_RESULT = struct.Struct("<?I")
"""In a `G.done`: whether the part was whole, and how many files it delivered."""


class DeliveryStage(IntEnum):
    """How far a part's delivery has got."""

    BEGUN = 0
    HELD = 1
    """This host could not write a file of it, and has said so. It waits for a sender."""
    DELIVERED = 2
    REFUSED = 3
    """Delivered, except for files that never can be."""


class DeliveryRecord(NamedTuple):
    """A part's manifest and stage, which outlive its blocks."""

    last_block: BlockRecord
    """Of the part's last block."""
    manifest: bytes
    """From a `G.done`, only the directories."""
    stage: DeliveryStage = DeliveryStage.BEGUN
    transfer: int | None = None
    files: int = 0
    delivered_ns: int = 0
    """The change time of the last file, once it had its name. Zero if that is not known."""
    names_files: bool = True
    """False for a `G.done`."""

    @property
    def part(self) -> Part:
        return self.last_block.head.part

    def write(self, directory: Path, *, sync: bool = False) -> None:
        """A note that fails to be written, or that a crash takes, costs only its part's blocks."""
        transfer = -1 if self.transfer is None else self.transfer
        raw = self.last_block.pack() + _FIELDS.pack(
            self.stage, transfer, self.files, self.delivered_ns
        )
        raw += self.manifest
        path = directory / f"{self.part.first}.note"
        flags = os.O_WRONLY | os.O_CREAT | disk.PLAIN
        with contextlib.suppress(OSError), disk.opened(path, flags) as fd:
            disk.write_at(fd, raw + blake3(raw).digest(_CHECK_SIZE), 0)
            os.ftruncate(fd, len(raw) + _CHECK_SIZE)
            if sync:
                disk.sync(fd)
                for each in (directory, *directory.parents[:2]):
                    disk.sync_directory(each)

    @classmethod
    def read(cls, path: Path, chunk_size: int) -> Self | None:
        """From a `G.note`, or from the `G.done` that release 0.1 wrote in its place."""
        with contextlib.suppress(FileNotFoundError, struct.error, ValueError):
            raw = disk.read_whole(path, chunk_size)
            if (record := BlockRecord.unpack(raw)) is None:
                return None
            if path.suffix == ".done":
                whole, files = _RESULT.unpack_from(raw, RECORD_SIZE)
                stage = DeliveryStage.DELIVERED if whole else DeliveryStage.REFUSED
                directories = raw[RECORD_SIZE + _RESULT.size :]
                return cls(record, directories, stage, files=files, names_files=False)
            raw, check = raw[:-_CHECK_SIZE], raw[-_CHECK_SIZE:]
            if blake3(raw).digest(_CHECK_SIZE) == check:
                number, transfer, files, delivered_ns = _FIELDS.unpack_from(raw, RECORD_SIZE)
                manifest = raw[RECORD_SIZE + _FIELDS.size :]
                transfer = None if transfer < 0 else transfer
                return cls(record, manifest, DeliveryStage(number), transfer, files, delivered_ns)
        return None

    def entries(self) -> list[Entry]:
        try:
            return unpack_manifest(self.manifest)
        except Malformed:
            return []

    def still_there(self, root: Path, chunk_size: int) -> bool:
        """Whether the output directory holds all of the part now.

        If a file's times have changed since its delivery, all are read to find out.
        """
        entries = self.entries()
        if not (self.names_files and entries) or any(map(_undeliverable, entries)):
            return False
        files = [entry for entry in entries if entry.type == EntryType.FILE]
        with (
            contextlib.suppress(OSError, disk.StoredDataChanged),
            disk.opened(root, disk.DIRECTORY) as fd,
        ):
            found = [(e, os.stat(e.name, dir_fd=fd, follow_symlinks=False)) for e in entries]
            if not all(_looks_right(fd, entry, status) for entry, status in found):
                return False
            if all(self._untouched(entry, status) for entry, status in found):
                return True
            data = itertools.chain(_contents(fd, files, chunk_size), [self.manifest])
            head = self.last_block.head
            return _part_digest(data, head.part.block_size) == head.part_digest
        return False

    def _untouched(self, entry: Entry, status: os.stat_result) -> bool:
        as_left = status.st_mtime_ns == entry.mtime_ns and status.st_ctime_ns <= self.delivered_ns
        return as_left or entry.type != EntryType.FILE


def delivered_names(directory: Path, chunk_size: int) -> Iterator[bytes]:
    """The files of a content's parts that were delivered whole."""
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(directory):
            note = (
                DeliveryRecord.read(directory / name, chunk_size)
                if name.endswith(".note")
                else None
            )
            if note and note.stage == DeliveryStage.DELIVERED:
                yield from (entry.name for entry in note.entries() if entry.type == EntryType.FILE)


def _undeliverable(entry: Entry) -> bool:
    return entry.type == EntryType.VOID or objection(entry) is not None


def _looks_right(root: int, entry: Entry, status: os.stat_result) -> bool:
    if entry.type == EntryType.LINK:
        return os.readlink(entry.name, dir_fd=root) == entry.target
    if entry.type == EntryType.DIRECTORY:
        return stat.S_ISDIR(status.st_mode)
    return stat.S_ISREG(status.st_mode) and status.st_size == entry.size


def _contents(root: int, files: list[Entry], chunk_size: int) -> Iterator[bytes]:
    for entry in files:
        with disk.opened(entry.name, os.O_RDONLY | disk.PLAIN, root) as fd:
            disk.sync(fd)  # another program may have put it there
            yield from packed.read_back(fd, entry, chunk_size)


def _part_digest(data: Iterable[bytes], block_size: int) -> bytes:
    digests, block, room = blake3(), blake3(), block_size
    for chunk in (memoryview(chunk) for chunk in data):
        while len(chunk):
            piece, chunk = chunk[:room], chunk[room:]
            block.update(piece)
            room -= len(piece)
            if not room:
                digests.update(block.digest())
                block, room = blake3(), block_size
    if room < block_size:
        digests.update(block.digest())
    return digests.digest()
