"""This module deletes what the source does not have. No other part of a mirror deletes a name.

It does so only with `--delete` and a whole index, and only strays, which are never excluded or
left out. It follows no link, enters no mount, and spares a directory that the sender has doubts
about. So it does one that has been a mount point at the source, and is now empty there.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterable

from fecd.mirror.index import IndexRecord, RecordType
from fecd.mirror.receiving.differences import Differences, Stray
from fecd.mirror.receiving.site import Site
from fecd.paths import names_down_to, parent_of
from fecd.storage.fs import disk
from fecd.storage.fs.mounts import mount_points
from fecd.storage.staging.work import Task

_OCCUPIED = "a directory has its name, and has something in it that may not be deleted"
_DELETION_COST = 64 << 10
"""A deletion counts for this many bytes of work, which take about as long to read."""


class Pruner:
    """A pruner deletes a tree's strays, during one pass of its replica."""

    def __init__(
        self, site: Site, differences: Differences, source_mounts: Iterable[bytes]
    ) -> None:
        assert site.index.top is not None
        self._site = site
        self._differences = differences
        self._top = site.index.top
        self._unmounted = set(source_mounts).difference(self._top.mounts)
        self._allowed = site.rules.delete and site.index.whole
        self._mounts: set[bytes] | None = None

    def prune(self) -> Task:
        """Deletes the strays, and has each directory that loses any compared again."""
        for directory, strays in list(self._differences.strays.items()) if self._allowed else ():
            for stray in strays if self._is_known_whole(directory) else ():
                if self._delete(stray):
                    self._differences.doubted.add(directory)
                elif self._site.waits_for_hooks or stray.name in self._site.failures:
                    self._differences.postponed.add(directory)
                yield _DELETION_COST
            del self._differences.strays[directory]

    def make_way(self, name: bytes) -> bool:
        """Removes a directory that has a file's name, if it may be. Says whether the name is free.

        An empty one is replaced even without `--delete`, as a file would be.
        """
        directory, inside = parent_of(name), name + b"/"
        if name not in self._differences.in_the_way.get(directory, ()):
            return True
        strays = self._differences.strays.get(directory, [])
        within = [stray for stray in strays if stray.name.startswith(inside)]
        own = [stray for stray in strays if stray.name == name]
        if own and (self._allowed or not within) and all(map(self._delete, within + own)):
            self._differences.doubted.add(directory)
            return True
        self._site.fail(name, OSError(errno.EISDIR, _OCCUPIED))
        return False

    def _is_known_whole(self, directory: bytes) -> bool:
        if directory in self._unmounted:
            text = "was a mount point at the source and is now empty there, so nothing is deleted"
            self._site.say_once(f"{os.fsdecode(directory)} {text}")
            return False
        record = self._site.index.record(directory)
        return record is not None and record.type == RecordType.DIRECTORY

    def _delete(self, stray: Stray) -> bool:
        """Says whether the stray has gone."""
        site, (directory, base) = self._site, os.path.split(stray.name)
        if not site.may_change(IndexRecord(stray.name, RecordType.FILE)):
            return False
        try:
            with site.tree.directory(directory, create=False) as fd:
                if self._is_beyond_a_mount(stray.name, status := os.fstat(fd)):
                    site.say_once(f"deleting nothing in {os.fsdecode(directory)} across a mount")
                    return False
                if not status.st_mode & stat.S_IWUSR and status.st_uid == os.geteuid():
                    os.fchmod(fd, stat.S_IMODE(status.st_mode) | stat.S_IWUSR)
                (os.rmdir if stat.S_ISDIR(stray.mode) else os.unlink)(base, dir_fd=fd)
        except disk.ABSENT:
            return True
        except OSError as error:
            if error.errno != errno.ENOTEMPTY:
                site.fail(stray.name, error)
            return False
        site.deleted.append(stray.name)
        site.digests.forget(stray.name)
        self._differences.unsynced.add(stray.name)
        return True

    def _is_beyond_a_mount(self, name: bytes, parent: os.stat_result) -> bool:
        root = os.path.join(os.fsencode(self._site.tree.root), self._top.name)
        if self._mounts is None:
            real = os.path.realpath(root)
            inside = (point for point in mount_points() if point.startswith(real + b"/"))
            self._mounts = {self._top.name + point[len(real) :] for point in inside}
        with contextlib.suppress(*disk.ABSENT):
            if parent.st_dev == os.lstat(root).st_dev:
                return not self._mounts.isdisjoint(names_down_to(name))
        return True
