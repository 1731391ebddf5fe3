"""This module compares directories with the index, and keeps the differences that it finds.

A mode or a time is put right at once, where that changes no other name's. All else is left to
`placing` and `pruning`.
"""

import contextlib
import errno
import heapq
import os
import stat
from collections.abc import Generator, Iterator
from typing import NamedTuple

from fecd.mirror.digests import read_digest
from fecd.mirror.index import DIRECTORIES, IndexRecord, RecordType, home_of
from fecd.mirror.place import place_of
from fecd.mirror.receiving.site import Site
from fecd.paths import names_down_to
from fecd.storage.directory.entries import stamp
from fecd.storage.directory.publisher import COLLISION
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.storage.source.exclusion import Exclusion
from fecd.storage.staging.work import Task
from fecd.wire.manifest import MAX_DEPTH

_LOOK_COST = 4096
"""Looking at a name counts for this many bytes of work, which take about as long to read."""


class Stray(NamedTuple):
    """A stray is something that the index does not have, and that no rule keeps."""

    name: bytes
    mode: int
    version: Version


class Differences:
    """This finds how the disk differs from the index, and keeps that by the index's directories."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._index = site.index
        self._exclusion = Exclusion(())
        self.doubted: set[bytes] = set()
        """These directories are to be compared."""
        self.postponed: set[bytes] = set()
        """These are to be compared in the next pass, since this one can get no further there."""
        self.lacking: dict[bytes, dict[bytes, IndexRecord]] = {}
        """A directory that is lacking is under its own name."""
        self.strays: dict[bytes, list[Stray]] = {}
        """A directory comes after all that is in it, and only if all of that is stray too."""
        self.in_the_way: dict[bytes, set[bytes]] = {}
        """These strays are directories, and have the names of files or links."""
        self._visited: set[bytes] = set()
        """These directories have been compared since their modes and times were last set."""
        self.unsynced: set[bytes] = set()
        """These names have been found right, stamped or deleted, but may not be durably so."""
        self._nearest: dict[bytes, tuple[Version, IndexRecord]] = {}
        """These files have come as near to their modes and times as their file system allows."""

    def compare(self) -> Task:
        """Compares the doubted directories, and those below them that prove to be lacking."""
        assert self._index.top is not None
        self._exclusion = Exclusion(self._index.top.exclude)
        waiting, done, barred = sorted(self.doubted), set(), set[bytes]()
        self.doubted = set()
        while waiting:
            if (name := heapq.heappop(waiting)) in done:
                continue
            done.add(name)
            for found in (self.lacking, self.strays, self.in_the_way):
                found.pop(name, None)
            if barred and not barred.isdisjoint(names_down_to(name)):
                self.postponed.add(name)
            elif self._index.is_directory(name):
                self._visited.add(name)
                try:
                    for absent in (yield from self._compare(name)):
                        heapq.heappush(waiting, absent)
                except OSError as error:
                    self._site.fail(name, error)
                    self.postponed.add(name)
                    barred.add(name)

    def finish(self) -> None:
        """Gives directories their modes and times, and makes all that was found right durable."""
        tree, stale = self._site.tree, []
        names = {name for each in self._visited for name in names_down_to(each)}
        with tree.directory(b"") as root:
            for record in filter(None, map(self._index.record, sorted(names))):
                with contextlib.suppress(*disk.ABSENT):
                    status = os.stat(record.name, dir_fd=root, follow_symlinks=False)
                    if record.type in DIRECTORIES and not _is_stamped(record, status):
                        stale.append(record.entry)
            if disk.better_synced_at_once(root, len(self.unsynced)):
                disk.sync_file_system(root)
            else:
                for record in filter(None, map(self._index.record, sorted(self.unsynced))):
                    self._sync(record)
        tree.sync(self.unsynced)
        tree.finish_directories(stale)
        self._visited, self.unsynced = set(), set()

    def _sync(self, record: IndexRecord) -> None:
        if record.type == RecordType.FILE:
            with contextlib.suppress(*disk.ABSENT), self._site.opened(record.name) as fd:
                disk.sync(fd)

    def note_placed(self, record: IndexRecord, status: os.stat_result | None = None) -> None:
        """Learns that a record is no longer lacking, and what its file is like now."""
        directory = home_of(record)
        self._visited.add(directory)
        if (lacking := self.lacking.get(directory)) and lacking.pop(record.name, None):
            if not lacking:
                del self.lacking[directory]
            if status and record.type == RecordType.FILE:
                self._note_stamped(record, status)

    def _note_stamped(self, record: IndexRecord, status: os.stat_result) -> None:
        self._site.digests.put(record.name, Version.of(status), record.detail)
        self._nearest.pop(record.name, None)
        if not _is_stamped(record, status):
            self._nearest[record.name] = Version.of(status), record

    def _compare(self, directory: bytes) -> Generator[int, None, list[bytes]]:
        """Returns the directories in this one that the index has, and the disk has not."""
        site, records = self._site, self._index.children(directory)
        lacking, strays, there = list[IndexRecord](), list[Stray](), set()
        with contextlib.ExitStack() as opened:
            try:
                fd = opened.enter_context(site.tree.directory(directory, create=False))
            except disk.ABSENT:
                lacking += filter(None, [self._index.record(directory)])
            else:
                device = self._check_identity(directory, fd)
                for name, status in _listing(fd, directory):
                    yield _LOOK_COST
                    record = records.get(name)
                    is_directory = stat.S_ISDIR(status.st_mode)
                    if record and (record.type == RecordType.UNKNOWN or not site.rules.takes(name)):
                        there.add(name)
                    elif record is None or (is_directory and record.type not in DIRECTORIES):
                        yield from self._gather_strays(name, status, device, strays)
                        if record:
                            self.in_the_way.setdefault(directory, set()).add(name)
                    elif is_directory or (yield from self._is_right(record, status, fd)):
                        there.add(name)
        absent = [each for each in records.values() if each.name not in there]
        lacking += [each for each in absent if each.type in (RecordType.FILE, RecordType.LINK)]
        if wanted := {each.name: each for each in lacking if site.rules.takes(each.name)}:
            self.lacking[directory] = wanted
        if strays:
            self.strays[directory] = strays
        return [each.name for each in absent if each.type in DIRECTORIES]

    def _check_identity(self, directory: bytes, fd: int) -> int:
        """Returns a directory's device, unless it is the source or is spelled in another way.

        If two names led to one directory, the files of each would pass for strays.
        """
        status, (parent, base) = os.fstat(fd), os.path.split(directory)
        if place_of(status) == self._site.source:
            raise OSError(errno.EBUSY, "it is the very directory that is being mirrored")
        with self._site.tree.directory(parent, create=False) as above:
            if not self._site.tree.is_spelled_so(parent, above, base):
                raise OSError(errno.EEXIST, COLLISION)
        return status.st_dev

    def _gather_strays(
        self, name: bytes, status: os.stat_result, device: int, strays: list[Stray]
    ) -> Generator[int, None, bool]:
        """Adds what is stray at and below a name, and says whether all of it is."""
        is_directory, whole = stat.S_ISDIR(status.st_mode), True
        if self._exclusion.covers(name, directory=is_directory) or status.st_dev != device:
            return False
        if is_directory and place_of(status) == self._site.source:
            return False
        if is_directory:
            try:
                with self._site.tree.directory(name, create=False) as fd:
                    children = list(_listing(fd, name))
            except (*disk.ABSENT, PermissionError):
                return False
            if children and name.count(b"/") >= MAX_DEPTH:
                return False
            for child, child_status in children:
                yield _LOOK_COST
                whole &= yield from self._gather_strays(child, child_status, device, strays)
        if whole := whole and self._site.rules.takes(name):
            strays.append(Stray(name, status.st_mode, Version.of(status)))
        return whole

    def _is_right(
        self, record: IndexRecord, status: os.stat_result, directory: int
    ) -> Generator[int, None, bool]:
        """A file that cannot be read or stamped is not right, and will be replaced."""
        try:
            if record.type == RecordType.LINK and stat.S_ISLNK(status.st_mode):
                return _is_right_link(record, status, directory)
            if record.type == RecordType.FILE and stat.S_ISREG(status.st_mode):
                same_size = status.st_size == record.size
                return same_size and (yield from self._is_right_file(record, status, directory))
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):
                raise
        return False

    def _is_right_file(
        self, record: IndexRecord, status: os.stat_result, directory: int
    ) -> Generator[int, None, bool]:
        name, version, digests = record.name, Version.of(status), self._site.digests
        digest = digests.get(name, version)
        stamped = _is_stamped(record, status) or self._nearest.get(name) == (version, record)
        if digest and (stamped or digest != record.detail):
            return digest == record.detail
        with disk.opened(os.path.basename(name), os.O_RDONLY | disk.PLAIN, directory) as fd:
            digest = digest or (yield from read_digest(fd, self._site.tree.resources.limits.chunk))
            if Version.of(os.fstat(fd)) != version:
                return False
            digests.put(name, version, digest)
            own = status.st_nlink == 1 and os.geteuid() in (0, status.st_uid)
            if digest != record.detail or not (stamped or own):
                return False
            if not stamped:
                stamp(fd, record.entry)
                self._note_stamped(record, os.fstat(fd))
        self.unsynced.add(name)
        return True


def _is_stamped(record: IndexRecord, status: os.stat_result) -> bool:
    return status.st_mode & 0o777 == record.mode and status.st_mtime_ns == record.mtime_ns


def _is_right_link(record: IndexRecord, status: os.stat_result, directory: int) -> bool:
    base = os.path.basename(record.name)
    if os.readlink(base, dir_fd=directory) != record.detail:
        return False
    if status.st_mtime_ns != record.mtime_ns and status.st_nlink == 1:
        times = record.mtime_ns, record.mtime_ns
        os.utime(base, ns=times, dir_fd=directory, follow_symlinks=False)
    return True


def _listing(fd: int, directory: bytes) -> Iterator[tuple[bytes, os.stat_result]]:
    for base in map(os.fsencode, os.listdir(fd)):
        with contextlib.suppress(FileNotFoundError):
            yield directory + b"/" + base, os.stat(base, dir_fd=fd, follow_symlinks=False)
