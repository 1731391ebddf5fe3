"""One unfinished content on disk, in the format that docs/files.md describes.

Nothing here is synced as it is written. Instead each block is checked against its digest when the
content is opened again, so a crash can cost blocks but cannot corrupt one.
"""

import contextlib
import fcntl
import os
import shutil
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fecd.wire.block import HEAD_SIZE, Block, Head, Part, digest_of
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, objection, unpack_manifest

_RECORD = struct.Struct(f"<{HEAD_SIZE}sQ")
_CHECK_SIZE = 8
_RECORD_SIZE = _RECORD.size + _CHECK_SIZE
_NO_RECORD = bytes(_RECORD_SIZE)
_RESULT = struct.Struct("<?I")
"""Of a settled part: whether it was whole, and how many files it delivered."""
_NOTE_SIZE = _RECORD_SIZE + _RESULT.size


class Stored(NamedTuple):
    head: Head
    sent_at: int
    """Zero without a key."""

    def pack(self) -> bytes:
        record = _RECORD.pack(self.head.pack(), self.sent_at)
        return record + blake3(record).digest(_CHECK_SIZE)


def _unpack(raw: bytes) -> Stored | None:
    record = raw[: _RECORD.size]
    if blake3(record).digest(_CHECK_SIZE) != raw[_RECORD.size : _RECORD_SIZE]:
        return None
    head, sent_at = _RECORD.unpack(record)
    try:
        return Stored(Head.unpack(head), sent_at)
    except Malformed:
        return None


class Partial:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.total: int | None = None
        self.settled = 0
        """Generations in parts that need nothing more."""
        self.whole = True
        """No file of a settled part was void or refused."""
        self.files_before = 0
        """Files that had been delivered when it was loaded."""
        self.blocks: dict[Part, int] = {}
        """For each unsettled part, how many of its blocks are stored."""
        self._lock: int | None = None
        self._current: Part | None = None
        self._fds: list[int] = []
        """Of the current part's heads and data."""

    def lock(self) -> None:
        """Create the directory if need be. Raises BlockingIOError if another receiver has it."""
        if self._lock is None:
            self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                self.close()
                raise

    def _close_part(self) -> None:
        self._current = None
        while self._fds:
            os.close(self._fds.pop())

    def close(self) -> None:
        self._close_part()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def remove(self) -> None:
        if self._lock is not None:
            shutil.rmtree(self.directory, ignore_errors=True)
        self.close()

    def path(self, part: Part, suffix: str) -> Path:
        return self.directory / f"{part.first}.{suffix}"

    def load(self, *, verify: bool) -> list[int]:
        """Open what is on disk, and list the generations that are not needed again."""
        if not self.directory.exists():
            return []
        self.lock()
        have: list[int] = []
        for path in self.directory.glob("*.done"):
            raw = path.read_bytes()
            if (stored := _unpack(raw)) is None or len(raw) < _NOTE_SIZE:
                path.unlink()
                continue
            self.total = stored.head.total
            self.settled += len(stored.head.part.generations)
            whole, files = _RESULT.unpack_from(raw, _RECORD_SIZE)
            self.whole, self.files_before = self.whole and whole, self.files_before + files
            have += stored.head.part.generations
        for path in self.directory.glob("*.heads"):
            if not path.with_suffix(".done").exists():
                have += self._load_part(path, verify)
        return have

    def _load_part(self, heads: Path, verify: bool) -> Iterator[int]:
        data = heads.with_suffix(".data")
        data.touch()
        with heads.open("r+b") as records, data.open("rb") as blocks:
            for at in range(0, heads.stat().st_size, _RECORD_SIZE):
                raw = records.read(_RECORD_SIZE)
                if raw == _NO_RECORD:
                    continue
                if stored := _unpack(raw):
                    head = stored.head
                    if not verify or _digest_on_disk(blocks.fileno(), head) == head.digest:
                        self.total = head.total
                        self.blocks[head.part] = self.blocks.get(head.part, 0) + 1
                        yield head.generation
                        continue
                os.pwrite(records.fileno(), _NO_RECORD, at)

    def is_settled(self, part: Part) -> bool:
        return part not in self.blocks and self.path(part, "done").exists()

    def add(self, block: Block, sent_at: int) -> bool:
        """Store a block of an unsettled part, and say whether it was new."""
        head, part = block.head, block.head.part
        self.lock()
        self.total = head.total
        at = (head.generation - part.first) * _RECORD_SIZE
        if part != self._current:
            self._close_part()
            for suffix in ("heads", "data"):
                self._fds.append(os.open(self.path(part, suffix), os.O_RDWR | os.O_CREAT, 0o600))
            self._current = part
        heads, data = self._fds
        if os.pread(heads, _RECORD_SIZE, at).strip(b"\0"):
            return False
        write_at(data, memoryview(block.data), part.span(head.generation)[0])
        write_at(heads, memoryview(Stored(head, sent_at).pack()), at)
        self.blocks[part] = self.blocks.get(part, 0) + 1
        return True

    def check(self, part: Part) -> Stored:
        """For a part with all its blocks: the last one's record, with the latest sending time.

        Raises Malformed unless the blocks are those of one version of the part.
        """
        self._close_part()
        digest, sent_at, stored = blake3(), 0, None
        with self.path(part, "heads").open("rb") as records:
            for generation in part.generations:
                stored = _unpack(records.read(_RECORD_SIZE))
                if not stored or (stored.head.part, stored.head.generation) != (part, generation):
                    raise Malformed("its blocks disagree")
                digest.update(stored.head.digest)
                sent_at = max(sent_at, stored.sent_at)
        if not stored or digest.digest() != stored.head.part_digest:
            raise Malformed("its digest does not match")
        return Stored(stored.head, sent_at)

    def settle(self, stored: Stored, directories: list[Entry], files: int, *, whole: bool) -> None:
        part = stored.head.part
        note = stored.pack() + _RESULT.pack(whole, files)
        note += b"".join(entry.pack() for entry in directories)
        self.path(part, "new").write_bytes(note)
        self.path(part, "new").rename(self.path(part, "done"))
        self.discard(part)
        self.settled += len(part.generations)
        self.whole &= whole

    def discard(self, part: Part) -> None:
        self.blocks.pop(part, None)
        for suffix in ("heads", "data"):
            self.path(part, suffix).unlink(missing_ok=True)

    def directories(self) -> Iterator[Entry]:
        """The directory entries of all settled parts, children before their parents."""
        # Shorter names first is numerical order.
        notes = sorted(self.directory.glob("*.done"), key=lambda path: (len(path.name), path))
        for note in reversed(notes):
            with contextlib.suppress(Malformed):
                entries = unpack_manifest(note.read_bytes()[_NOTE_SIZE:])
                yield from (entry for entry in reversed(entries) if not objection(entry))


def _digest_on_disk(fd: int, head: Head) -> bytes:
    offset, length = head.part.span(head.generation)
    return digest_of(os.pread(fd, length, offset))


def write_at(fd: int, data: memoryview, offset: int) -> None:
    while len(data):
        written = os.pwrite(fd, data, offset)
        data, offset = data[written:], offset + written
