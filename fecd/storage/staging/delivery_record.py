"""Once the delivery of a part has begun, a record of it is kept in the file `G.note`.

G is the part's first generation. A record says what was delivered, but never that the files are
still there: `still_there` looks for that. Release 0.1 wrote a `G.done`, which names no files.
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
from fecd.storage.fs.checksum import checked_record, with_checksum
from fecd.storage.staging.part_file import RECORD_SIZE, BlockRecord
from fecd.wire.block import Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, EntryType, objection, unpack_manifest

_CHECKSUM_SIZE = 16
_FIELDS = struct.Struct("<BqIq")
"""A `G.note` has the stage, the transfer or -1, a count of files and `delivered_ns`."""
_RESULT = struct.Struct("<?I")
"""A `G.done` says whether the part was whole, and how many files it delivered."""


class DeliveryStage(IntEnum):
    """The stage says how far a part's delivery has got."""

    BEGUN = 0
    HELD = 1
    """This host could not write one of the files, and has said so. The part awaits a sender."""
    DELIVERED = 2
    REFUSED = 3
    """The part is delivered, except for files that never can be."""


class DeliveryRecord(NamedTuple):
    """A record keeps a part's manifest and stage after its blocks have gone."""

    last_block: BlockRecord
    manifest: bytes
    """The manifest of a `G.done` has only the directories."""
    stage: DeliveryStage = DeliveryStage.BEGUN
    transfer: int | None = None
    files: int = 0
    delivered_ns: int = 0
    """This was the last file's ctime once it had its name, or is zero if that is not known."""
    names_files: bool = True
    """This is False for a `G.done`."""

    @property
    def part(self) -> Part:
        return self.last_block.head.part

    def write(self, directory: Path, *, sync: bool = False) -> None:
        """Writes the record, and ignores any error. Losing it costs only the part's blocks."""
        transfer = -1 if self.transfer is None else self.transfer
        fields = _FIELDS.pack(self.stage, transfer, self.files, self.delivered_ns)
        raw = with_checksum(self.last_block.pack() + fields + self.manifest, _CHECKSUM_SIZE)
        path = directory / f"{self.part.first}.note"
        flags = os.O_WRONLY | os.O_CREAT | disk.PLAIN
        with contextlib.suppress(OSError), disk.opened(path, flags) as fd:
            disk.write_at(fd, raw, 0)
            os.ftruncate(fd, len(raw))
            if sync:
                disk.sync(fd)
                disk.sync_state_directories(path)

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """Returns the record in a `G.note` or a `G.done`, or None if it is missing or unsound."""
        with contextlib.suppress(FileNotFoundError, struct.error, ValueError):
            raw = disk.read_whole(path)
            if (last_block := BlockRecord.unpack(raw)) is None:
                return None
            if path.suffix == ".done":
                whole, files = _RESULT.unpack_from(raw, RECORD_SIZE)
                stage = DeliveryStage.DELIVERED if whole else DeliveryStage.REFUSED
                directories = raw[RECORD_SIZE + _RESULT.size :]
                return cls(last_block, directories, stage, files=files, names_files=False)
            if record := checked_record(raw, len(raw) - _CHECKSUM_SIZE, _CHECKSUM_SIZE):
                number, transfer, files, delivered_ns = _FIELDS.unpack_from(record, RECORD_SIZE)
                stage = DeliveryStage(number)
                manifest = record[RECORD_SIZE + _FIELDS.size :]
                transfer = None if transfer < 0 else transfer
                return cls(last_block, manifest, stage, transfer, files, delivered_ns)
        return None

    def entries(self) -> list[Entry]:
        try:
            return unpack_manifest(self.manifest)
        except Malformed:
            return []

    def still_there(self, root: Path, chunk_size: int) -> bool:
        """Says whether the output directory holds all of the part at this moment.

        If any file's times have changed since its delivery, all the files are read to find out.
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


def delivered_names(directory: Path) -> Iterator[bytes]:
    """Yields the names of the files in those of a content's parts that were delivered whole."""
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(directory):
            record = name.endswith(".note") and DeliveryRecord.read(directory / name)
            if record and record.stage == DeliveryStage.DELIVERED:
                yield from (one.name for one in record.entries() if one.type == EntryType.FILE)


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
    """Returns the digest of the blocks' digests, however the bytes are divided in `data`."""
    digests = blake3()
    block = blake3()
    room = block_size
    for chunk in (memoryview(chunk) for chunk in data):
        while len(chunk):
            piece, chunk = chunk[:room], chunk[room:]
            block.update(piece)
            room -= len(piece)
            if not room:
                digests.update(block.digest())
                block = blake3()
                room = block_size
    if room < block_size:
        digests.update(block.digest())
    return digests.digest()
