"""This module reads the source one directory at a time, and remembers what it has found."""

import math
import os
import stat
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field

from fecd.mirror.digests import Digests, read_digest
from fecd.mirror.index import IndexRecord, RecordType
from fecd.mirror.place import place_of
from fecd.mirror.sending.logs import GrowingFile
from fecd.paths import parent_of
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.storage.source.exclusion import Exclusion
from fecd.storage.source.leases import open_for_writing
from fecd.storage.source.scan import Item, Skipped, describe, seconds_until_distinct, status_of
from fecd.text import reason
from fecd.wire.manifest import EntryType, objection

_STILL_NS = 10**8
"""A file is read once it has been still for this many nanoseconds, which is many clock ticks."""
_DOUBTED_STILL_NS = 10**9
"""One that is open for writing, or has changed during a round, must be still for this many."""
_WRITER_WAIT = 10.0
"""A watcher waits this many seconds for a writer to close a file, which some never do."""
_UNSTEADY = "it keeps changing, or is open for writing"


class Stopped(Exception):
    """The sender was told to stop while it read its source."""


@dataclass
class IndexedFolder:
    """A folder is one directory, with all in it that is no directory."""

    record: IndexRecord
    version: Version | None = None
    files: dict[bytes, tuple[IndexRecord, Version | None]] = field(default_factory=dict)
    folders: set[bytes] = field(default_factory=set)
    skipped: list[Skipped] = field(default_factory=list)
    unsteady: dict[bytes, float] = field(default_factory=dict)
    """These names have been changing since these times. One may be the directory's own."""
    growing: dict[bytes, GrowingFile] = field(default_factory=dict)
    """A watcher follows the unsteady files here, in case they are logs."""


class Folders:
    """This has the source's directories as they were last read, with their files' digests.

    `read` sets `changed` and `lost`, and whoever has acted on them clears them.
    """

    def __init__(
        self,
        name: bytes,
        path: bytes,
        exclude: Sequence[str],
        digests: Digests,
        resources: Resources,
        *,
        watch: Callable[[bytes, bytes], None] | None,
        unwatch: Callable[[bytes], None],
        stopped: Callable[[], bool],
    ) -> None:
        """Each directory is given to `watch`, with its path, before it is listed."""
        self._name, self._path = name, path
        self._exclusion = Exclusion(exclude)
        self._digests = digests
        self._resources = resources
        self._watch, self._unwatch, self._stopped = watch, unwatch, stopped
        self.by_name: dict[bytes, IndexedFolder] = {}
        self._doubted: set[bytes] = set()
        """These files have changed during a round."""
        self.place = b""
        self.changed = False
        """True once a record has changed, other than by becoming unsteady."""
        self.lost = False
        """True once a name has gone."""

    def path_of(self, name: bytes) -> bytes:
        return self._path + name[len(self._name) :]

    def doubt(self, name: bytes) -> None:
        """Forgets what was read of a file, since it has proved not to be as it is listed."""
        self._digests.forget(name)
        self._doubted.add(name)
        self.changed = True
        if folder := self.by_name.get(parent_of(name)):
            folder.growing.pop(name, None)

    def read(self, names: Iterable[bytes], *, deep: bool) -> None:
        """Reads these directories, and those below them that are new or changed, or if `deep` all.

        One that changes meanwhile is marked as partial, since a name may have moved past the scan.
        """
        waiting, done = sorted(names, reverse=True), set()
        while waiting:
            name = waiting.pop()
            if name not in done and (name == self._name or self._is_listed(name)):
                done.add(name)
                waiting += self._read(name, deep=deep)
        for name in sorted(done & self.by_name.keys()):
            folder = self.by_name[name]
            if folder.version and folder.version != self.version_of(name):
                self._note_unsteady(folder, name)
                folder.record = folder.record._replace(type=RecordType.PARTIAL)
            else:
                folder.unsteady.pop(name, None)

    def version_of(self, name: bytes) -> Version | None:
        try:
            return Version.of(os.stat(self.path_of(name), follow_symlinks=name == self._name))
        except OSError:
            return None

    def _is_listed(self, name: bytes) -> bool:
        parent = self.by_name.get(parent_of(name))
        return parent is not None and name in parent.folders

    def _read(self, name: bytes, *, deep: bool) -> list[bytes]:
        """Returns the directories in this one that must be read too."""
        path, folder = self.path_of(name), IndexedFolder(IndexRecord(name, RecordType.UNKNOWN))
        before = self.by_name.get(name, folder)
        further: list[bytes] = []
        try:
            status = os.stat(path, follow_symlinks=name == self._name)
            if name == self._name and self.place != place_of(status):
                self.place, self.changed = place_of(status), True
            item = describe(name, path, status)
            if isinstance(item, Skipped):
                folder.skipped.append(item)
            elif item.entry.type != EntryType.DIRECTORY:
                folder.skipped.append(Skipped(path, "it is no longer a directory", by_rule=False))
            else:
                if self._watch:
                    self._watch(name, path)
                children = [b"%b/%b" % (name, base) for base in sorted(os.listdir(path))]
                folder = IndexedFolder(IndexRecord.of(item.entry), item.version)
                further = [each for each in children if self._look(each, folder, before) or deep]
        except OSError as error:
            folder.skipped.append(Skipped(path, reason(error), by_rule=False))
        if name in before.unsteady:
            folder.unsteady[name] = before.unsteady[name]
        self._replace(before, folder)
        return [each for each in further if each in folder.folders]

    def _look(self, name: bytes, folder: IndexedFolder, before: IndexedFolder) -> bool:
        """Adds a name to its folder. Says whether it is a directory that is new or has changed."""
        if self._stopped():
            raise Stopped
        path, known = self.path_of(name), before.files.get(name)
        found: tuple[IndexRecord, Version | None] = IndexRecord(name, RecordType.UNKNOWN), None
        try:
            if (status := status_of(name, path, self._exclusion)) is None:
                return False
            version = Version.of(status)
            if known and known[1] == version and self._digests.get(name, version):
                folder.files[name] = known
                return False
            item = describe(name, path, status)
            if isinstance(item, Skipped):
                folder.skipped.append(item)
            elif stat.S_ISDIR(status.st_mode):
                folder.folders.add(name)
                return name not in self.by_name or self.by_name[name].version != version
            elif item.entry.type == EntryType.LINK:
                found = IndexRecord.of(item.entry), None
            elif digest := self._digests.get(name, version) or self._digest(item, before):
                found = IndexRecord.of(item.entry, digest), version
            elif listed := self._start_of_log(item, folder, before):
                found = listed
                folder.unsteady[name] = before.unsteady[name]
            else:
                self._note_unsteady(folder, name, before)
        except (*disk.ABSENT, BlockingIOError):
            self._note_unsteady(folder, name, before)
        except OSError as error:
            folder.skipped.append(Skipped(path, reason(error), by_rule=False))
        if not objection(IndexRecord(name, RecordType.UNKNOWN).entry):
            folder.files[name] = found
        self.changed |= found != known and (name not in folder.unsteady or found[1] is not None)
        return False

    def _digest(self, item: Item, before: IndexedFolder) -> bytes | None:
        """Reads a file, unless it is being changed."""
        clock, name = self._resources.clock, item.entry.name
        written = self._watch is not None and open_for_writing(item)
        if written and clock.monotonic() - before.unsteady.get(name, math.inf) < _WRITER_WAIT:
            return None
        still_ns = _DOUBTED_STILL_NS if written or name in self._doubted else _STILL_NS
        age_ns = clock.time_ns() - item.version.ctime_ns
        if 0 <= age_ns < still_ns or seconds_until_distinct([item], clock):
            return None
        self._doubted.discard(name)
        with disk.opened(item.path, os.O_RDONLY | disk.PLAIN) as fd:
            digest = self._finish(read_digest(fd, self._resources.limits.chunk))
            if Version.of(os.fstat(fd)) != item.version:
                return None
        self._digests.put(name, item.version, digest)
        return digest

    def _start_of_log(
        self, item: Item, folder: IndexedFolder, before: IndexedFolder
    ) -> tuple[IndexRecord, Version] | None:
        """Follows a file that is being changed, and returns what can be listed of it."""
        if self._watch is None:
            return None
        name, now = item.entry.name, self._resources.clock.monotonic()
        growing = folder.growing[name] = before.growing.get(name) or GrowingFile(item, now)

        def digest_of_first(size: int) -> bytes:
            with disk.opened(item.path, os.O_RDONLY | disk.PLAIN) as fd:
                return self._finish(read_digest(fd, self._resources.limits.chunk, size))

        growing.follow(item, now, digest_of_first)
        return growing.listed

    def _finish(self, reading: Generator[int, None, bytes]) -> bytes:
        """Runs a reading to its end, and returns its digest. Raises Stopped."""
        try:
            while not self._stopped():
                next(reading)
        except StopIteration as end:
            return bytes(end.value)
        raise Stopped

    def _note_unsteady(
        self, folder: IndexedFolder, name: bytes, before: IndexedFolder | None = None
    ) -> None:
        now = self._resources.clock.monotonic()
        folder.unsteady[name] = (before or folder).unsteady.get(name, now)
        folder.skipped.append(Skipped(self.path_of(name), _UNSTEADY, by_rule=False))

    def _replace(self, before: IndexedFolder, folder: IndexedFolder) -> None:
        name = folder.record.name
        gone = before.files.keys() - folder.files.keys()
        gone_folders = before.folders - folder.folders
        self.lost |= bool(gone or gone_folders)
        self.changed |= self.lost or folder.record != before.record or name not in self.by_name
        self.by_name[name] = folder
        while gone_folders:
            self._unwatch(each := gone_folders.pop())
            if dropped := self.by_name.pop(each, None):
                gone_folders |= dropped.folders
                gone |= dropped.files.keys()
        for each in gone:
            self._digests.forget(each)
