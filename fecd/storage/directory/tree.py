"""This module writes under the output directory, and nowhere else.

Every path is walked one component at a time from the root's descriptor, and no link is followed.
"""

import bisect
import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from fecd.paths import names_down_to, parent_of
from fecd.storage.directory.entries import enter, holds_same, makes_way, remove_if_fileless, stamp
from fecd.storage.directory.inheritance import Inheritance, inherit
from fecd.storage.fs import disk
from fecd.storage.fs.batch import BatchRunner, FileBatch, Step, Target
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.found_token import leave_token
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.threads import in_parallel
from fecd.wire.manifest import Entry

_SYNCED_TOGETHER = 16
"""At most this many directories are held open to be synced at the same time."""
_RENAME = Step.EXPECT_TARGET, Step.EXPECT_NAMED, Step.RENAME
_MOUNTED = "a file is mounted under its name, and cannot be replaced in one step"


class Copy(Protocol):
    """A copy is a staged file or link that was made again on the mount where its name is."""

    def move(self, directory: int, name: bytes) -> None:
        """Names the copy in one step. Raises StoredDataChanged if it changed since its check."""

    def sync(self) -> None:
        """Syncs the copy after `move`, which has changed its count of links."""


class StagedFile(NamedTuple):
    """A staged file or link is whole and on disk, and waits for its name."""

    path: bytes
    entry: Entry
    version: Version
    """The file had this version before its bytes were checked."""
    copy: Copy | None = None
    """If there is a copy, that gets the name, and `version` is the copy's."""


class NameCollision(Exception):
    """The file system cannot tell a name from another one that it has already."""


class Renames:
    """This is a batch for `Tree.place_new`, of staged files that have no `copy`."""

    def __init__(self, runner: BatchRunner, staged: Sequence[StagedFile]) -> None:
        paths = [one.path for one in staged]
        self.source = os.path.commonpath(list(map(os.path.dirname, (min(paths), max(paths)))))
        self.directories, _, self.names = zip(
            *[one.entry.name.rpartition(b"/") for one in staged], strict=True
        )
        self.batch = FileBatch(runner, [path[len(self.source) + 1 :] for path in paths], self.names)
        self.batch.expect([one.version for one in staged])
        lengths = (len(list(run)) for _, run in itertools.groupby(self.directories))
        self._ends = list(itertools.accumulate(lengths))

    def end_of_directory(self, at: int) -> int:
        """Returns the index of the first file after this one that goes to another directory."""
        return self._ends[bisect.bisect_right(self._ends, at)]


class Tree:
    """A tree makes, renames and syncs entries by descriptors, so that no link leads it astray."""

    def __init__(self, root: Path, resources: Resources) -> None:
        self.resources = resources
        self.root = root
        self._synced_root: int | None = None
        """This is the root's inode, once the directories above the root have been synced."""
        self._listings: dict[bytes, set[str]] = {}
        """The names in these directories are cached until the next `sync`."""
        self._last: Target | None = None
        """The directory of the latest `place` stays open until the next `sync`."""

    @contextlib.contextmanager
    def directory(self, path: bytes, *, create: bool = True) -> Iterator[int]:
        fd = os.open(self.root, disk.DIRECTORY)
        try:
            for component in filter(None, path.split(b"/")):
                parent, fd = fd, enter(fd, component, create=create)
                os.close(parent)
            yield fd
        finally:
            os.close(fd)

    def make_directory(self, entry: Entry, *, replace: bool = True) -> None:
        """Makes a directory. With `replace`, a file or link of its name goes, but none above it."""
        directory, _, name = entry.name.rpartition(b"/")
        with self.directory(directory) as fd:
            if replace and makes_way(fd, name, entry) and self.is_spelled_so(directory, fd, name):
                with _unless_gone():
                    os.unlink(name, dir_fd=fd)
            os.close(enter(fd, name, create=True, mode=entry.mode | stat.S_IRWXU))

    def finish_directories(self, entries: list[Entry]) -> None:
        """Sets directories' modes and times, children first. Call it once all is written."""
        if not entries:
            return
        with self.directory(b"") as root:
            at_once = disk.better_synced_at_once(root, len(entries))
            device = os.fstat(root).st_dev if at_once else None
            for entry in sorted(entries, key=lambda entry: entry.name, reverse=True):
                with _unless_gone(), self.directory(entry.name, create=False) as fd:
                    stamp(fd, entry)
                    if not at_once or os.fstat(fd).st_dev != device:
                        disk.sync(fd)
            if at_once:
                disk.sync_file_system(root)

    def place(
        self, staged: StagedFile, *, replace: bool = True, token: bytes | None = None
    ) -> bool | None:
        """Gives a file or link its name and returns True, or False if the same was there already.

        Without `replace` nothing is moved, and it returns None unless the same is there. The
        `token` of the file's shipment is left on the directory if the same is there.
        """
        directory, _, name = staged.entry.name.rpartition(b"/")
        fd = self._parent(directory, create=replace)
        there = disk.version_at(name, fd)
        if there and not self.is_spelled_so(directory, fd, name):
            raise NameCollision
        if staged.copy is None:
            chunk_size = self.resources.limits.chunk
            same = there is not None and holds_same(fd, name, staged.path, staged.entry, chunk_size)
            if same and token:
                leave_token(fd, token)
                same = disk.version_at(name, fd) == there  # or its sender was quicker to remove it
            if disk.version_at(staged.path) != staged.version:
                raise StoredDataChanged
            if same:
                disk.remove(staged.path)
                return False
        if not replace:
            return None
        if there:
            remove_if_fileless(fd, name)
        _move(staged, fd, name)
        if directory in self._listings:
            self._listings[directory].add(os.fsdecode(name))
        return True

    def place_new(self, renames: Renames, first: int) -> int:
        """Renames files from `first` on into the latest `place`'s directory, while names are free.

        Returns the index of the first file that is left for `place`.
        """
        directory = renames.directories[first]
        target = self._last
        if target is None or target.path != self._path_of(directory):
            return first
        done = first
        stop = renames.end_of_directory(first)
        with contextlib.suppress(OSError):
            if disk.version_at(renames.names[first], target.fd):
                return first  # In an update most names are taken, and a batch costs more to try.
            with disk.opened(renames.source, disk.DIRECTORY) as source:
                if Inheritance.of(source) == Inheritance.of(target.fd):
                    done = renames.batch.run(_RENAME, first, stop, directory=source, target=target)
        if directory in self._listings:
            self._listings[directory].update(map(os.fsdecode, renames.names[first:done]))
        return done

    def _path_of(self, directory: bytes) -> bytes:
        return os.path.join(os.fsencode(self.root), directory)

    def _parent(self, directory: bytes, *, create: bool) -> int:
        """Opens a directory, unless it is the last one again and has not been moved meanwhile."""
        path = self._path_of(directory)
        last = self._last
        with contextlib.suppress(OSError):
            if last and last.path == path and os.path.samestat(last.status, os.stat(path)):
                return last.fd
        self._close_last()
        with self.directory(directory, create=create) as fd:
            status = os.fstat(fd)
            self._last = Target(path, os.dup(fd), status)
        return self._last.fd

    def _close_last(self) -> None:
        last, self._last = self._last, None
        if last:
            os.close(last.fd)

    def is_spelled_so(self, directory: bytes, fd: int, name: bytes) -> bool:
        """Says whether a name that exists is spelled so on disk.

        Some file systems ignore case, the forms of accents or a final dot.
        """
        plain = name.isascii() and b"~" not in name and not name.endswith((b".", b" "))
        if plain and (name.swapcase() == name or disk.version_at(name.swapcase(), fd) is None):
            return True
        if os.fsdecode(name) not in self._listings.get(directory, ()):
            self._listings[directory] = set(os.listdir(fd))
        return os.fsdecode(name) in self._listings[directory] or not disk.version_at(name, fd)

    def versions(self, names: Iterable[bytes]) -> list[Version | None]:
        with self.directory(b"") as root:
            return [disk.version_at(name, root) for name in names]

    def device_of(self, name: bytes) -> int:
        """Returns the device of the file system that would hold a name."""
        while name := parent_of(name):
            with contextlib.suppress(OSError), self.directory(name, create=False) as fd:
                return os.fstat(fd).st_dev
        return os.stat(self.root).st_dev

    def sync(self, names: Collection[bytes]) -> None:
        """Makes these names durable, with every directory on the way to them."""
        self._listings.clear()
        self._close_last()
        if not names:
            return
        directories = {b""}
        for parent in {parent_of(name) for name in names}:
            directories.update(names_down_to(parent))
        with self.directory(b"") as root:
            if disk.better_synced_at_once(root, len(directories)):
                disk.sync_file_system(root)
                self._sync_other_mounts(root, directories - {b""})
                return
            ordered = sorted(directories, reverse=True)
            if len(names) > self.resources.limits.few_files and len(ordered) <= _SYNCED_TOGETHER:
                self._sync_together(ordered)
            else:
                for directory in ordered:
                    self._sync_directory(directory)
            if (inode := os.fstat(root).st_ino) != self._synced_root:
                disk.sync_ancestors(self.root)
                self._synced_root = inode

    def _sync_directory(self, directory: bytes) -> None:
        with _unless_gone(), self.directory(directory, create=False) as fd:
            disk.sync(fd)

    def _sync_together(self, directories: list[bytes]) -> None:
        """Syncs in parallel. While files are staged, syncs in a row would each await a commit."""
        with contextlib.ExitStack() as opened:
            fds = []
            for directory in directories:
                with _unless_gone():
                    fds.append(opened.enter_context(self.directory(directory, create=False)))
            in_parallel(self.resources.helpers, disk.sync, fds)

    def _sync_other_mounts(self, root: int, directories: set[bytes]) -> None:
        device = os.fstat(root).st_dev
        for directory in sorted(directories, reverse=True):
            with _unless_gone():
                if os.stat(directory, dir_fd=root, follow_symlinks=False).st_dev != device:
                    self._sync_directory(directory)


def _move(staged: StagedFile, directory: int, name: bytes) -> None:
    try:
        if staged.copy is None:
            touched = inherit(staged.path, directory)
            found = disk.version_at(staged.path)
            if found and touched:
                found = found._replace(ctime_ns=staged.version.ctime_ns)
            if found != staged.version:  # the last look must come just before the rename
                raise StoredDataChanged
            os.rename(staged.path, name, dst_dir_fd=directory)
        else:
            staged.copy.move(directory, name)
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise OSError(errno.EBUSY, _MOUNTED) from None
        raise


def _unless_gone() -> contextlib.suppress:
    """Ignores a directory that another program has taken away, or that a file has replaced."""
    return contextlib.suppress(*disk.ABSENT)
