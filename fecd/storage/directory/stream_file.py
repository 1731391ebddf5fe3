"""A byte stream that arrives at a directory becomes a file there."""

import os
from collections.abc import Generator
from pathlib import Path

from blake3 import blake3

from fecd.storage.directory.publisher import Publisher
from fecd.storage.directory.tree import StagedFile
from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.free_space import Room
from fecd.storage.fs.version import Version
from fecd.storage.results import FileFailed, Outcome, Trouble
from fecd.storage.staging.disk_space import DiskSpace
from fecd.storage.staging.work import Task, Work
from fecd.text import dated_name, reason
from fecd.wire.manifest import Entry, EntryType

_HARMED = "its .partial file was removed or changed"


class StreamFile:
    """The stream's file is called `NAME.partial` until the stream has ended whole.

    What follows a gap or an error goes to `NAME-from-OFFSET.partial`, unless `skip_gaps` has the
    pieces on either side of a gap joined.
    """

    def __init__(
        self, transfer: int, publisher: Publisher, space: DiskSpace, work: Work, *, skip_gaps: bool
    ) -> None:
        self._publisher = publisher
        self._space = space
        self._work = work
        self._skip_gaps = skip_gaps
        self._resources = publisher.tree.resources
        self._name = dated_name("stream", self._resources.clock.time(), transfer)
        self._path: Path | None = None
        """The piece that is being written has this path."""
        self._size = 0
        self._end = 0
        """That piece ends at this offset of the stream."""
        self._digest = blake3()
        self._failed = False
        self._torn = False
        """True if our own write has failed, and may have left a part of its bytes."""

    def write(self, offset: int, data: bytes | memoryview) -> list[Outcome]:
        if offset != self._end and not self._skip_gaps:
            self._leave_piece()
        try:
            self._append(offset, data)
        except (StoredDataChanged, OSError) as error:
            needed = Room(len(data), int(self._path is None))
            if isinstance(error, OSError) and self._space.make_room(needed, error.errno):
                self._torn = True
                return self.write(offset, data) + self._work.step()
            self._leave_piece()
            outcomes = self._fail(error)
            if isinstance(error, StoredDataChanged):
                outcomes += self.write(offset, data)
            return outcomes
        return []

    def _append(self, offset: int, data: bytes | memoryview) -> None:
        flags, fresh = os.O_WRONLY | disk.PLAIN, self._path is None
        opening = offset == 0 or (self._skip_gaps and not self._failed)
        name = self._name if opening else f"{self._name}-from-{offset}"
        path = self._path or self._publisher.tree.root / f"{name}.partial"
        try:
            fd = os.open(path, flags | (os.O_CREAT | os.O_EXCL) * fresh, 0o666)
        except FileNotFoundError:
            if fresh:
                raise
            raise StoredDataChanged from None
        try:
            if fresh:
                self._path, self._size, self._digest = path, 0, blake3()
            elif not self._torn and os.fstat(fd).st_size != self._size:
                raise StoredDataChanged
            self._torn = False
            disk.write_at(fd, data, self._size)
        finally:
            os.close(fd)
        self._digest.update(data)
        self._size, self._end = self._size + len(data), offset + len(data)

    def _leave_piece(self) -> None:
        path, self._path = self._path, None
        if path is not None and not self._size:
            disk.remove(path)

    def finish(self, *, whole: bool) -> Task:
        """Reads the file back and gives it its final name, if the stream was `whole`."""
        if self._failed or not whole:
            self._leave_piece()
            return
        try:
            staged = yield from self._check()
            outcomes = self._publisher.publish(b"", [staged])
            if all(isinstance(outcome, Trouble) for outcome in outcomes):
                raise StoredDataChanged
        except (StoredDataChanged, OSError) as error:
            outcomes = self._fail(error)
        self._work.report(*outcomes)

    def _check(self) -> Generator[int, None, StagedFile]:
        if self._path is None:
            self._append(0, b"")
        assert self._path is not None
        with disk.opened(self._path, os.O_RDONLY | disk.PLAIN) as fd:
            version, found = Version.of(os.fstat(fd)), blake3()
            disk.sync(fd)
            for chunk in disk.chunks(fd, self._resources.limits.chunk):
                found.update(chunk)
                yield len(chunk)
        if found.digest() != self._digest.digest():
            raise StoredDataChanged
        return StagedFile(
            os.fsencode(self._path),
            Entry(EntryType.FILE, 0, 0, self._size, self._name.encode()),
            version,
        )

    def _fail(self, error: Exception) -> list[Outcome]:
        failed_before, self._failed = self._failed, True
        why = reason(error) if isinstance(error, OSError) else _HARMED
        return [] if failed_before else [FileFailed(self._name.encode(), why, for_good=True)]
