"""This module follows the mirrored directory, and decides when it has a new version.

Hosts delete whatever a version does not have, so no doubt may pass for absence. What cannot be
read, keeps changing or has lost its mount is marked as such in the index. While names are
vanishing no version is made, since the whole source may be on its way out.
"""

import math
import os
from collections.abc import Callable, Iterable, Sequence

from fecd.mirror.digests import Digests
from fecd.mirror.index import IndexRecord, RecordType, Top
from fecd.mirror.rescans import rest_after
from fecd.mirror.sending.folders import Folders
from fecd.mirror.sending.snapshot import Snapshot
from fecd.paths import parent_of
from fecd.storage.fs.file_systems import FileSystemKind, kind_of
from fecd.storage.fs.mounts import mount_points
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.storage.source.notifications import Event, Notifications, Overflow
from fecd.storage.source.scan import Skipped

_UNSTEADY_WAIT = 2.5
"""A version waits this many seconds for a file to come to rest, which covers FAT's coarse times."""
_UNSTEADY_RETRY = 1.0
"""After that the file is looked at once in this many seconds."""
_LOSS_WAIT = 1.0
"""A version waits until no name has vanished for this many seconds."""
_LONGEST_LOSS_WAIT = 60.0
"""It waits for that no longer than this many seconds."""
_POLL = 0.5
"""Where there are no events, scans are this many seconds apart."""
_POLL_SHARE = 0.1
"""Those scans take at most this share of the time."""
_LOST_MOUNT = "what was mounted there has gone"
_EMPTY = "it is empty, as it would be without its mount"


class SourceTree:
    """This follows the mirrored directory, and makes snapshots of it.

    Its methods block on the disk, and are for one thread at a time.
    """

    def __init__(
        self,
        name: bytes,
        path: bytes,
        exclude: Sequence[str],
        resources: Resources,
        *,
        follows: bool,
        stopped: Callable[[], bool],
    ) -> None:
        """A tree that `follows` its directory goes on looking for changes after a version."""
        self._name, self._path = name, path.rstrip(b"/")
        self._exclude = tuple(exclude)
        self._clock = resources.clock
        self.digests = Digests(path, self._clock.time_ns())
        self.events = Notifications() if follows else None
        self._folders = Folders(
            name,
            self._path,
            exclude,
            self.digests,
            resources,
            watch=self._watch if follows else None,
            unwatch=self.events.unwatch if self.events else lambda _: None,
            stopped=stopped,
        )
        self.trouble: Skipped | None = None
        """This says why there can be no version, while the directory is unreadable or empty."""
        self._polls = False
        """True if some directory gives no events."""
        self._scan_due = self._retry_due = self._lost_at = -math.inf
        self._changed_at = math.inf
        """The first change that no version has yet was seen at this time."""
        self._mounts: set[bytes] = set()
        """These real paths have been mount points above the directory or in it."""
        self._filled_inode: int | None = None
        """The directory had this inode when it last had something in it."""

    def refresh(self, doubted: Iterable[bytes] = ()) -> Snapshot | None:
        """Looks for changes, and returns a snapshot if they have come to rest. Raises Stopped.

        The `doubted` files are read again, since they were not as the last snapshot says.
        """
        folders, started = self._folders, self._clock.monotonic()
        names = self._changed_directories(started)
        for name in doubted:
            folders.doubt(name)
            names.add(parent_of(name))
        if started >= self._scan_due:
            self._scan(started)
        else:
            folders.read(names, deep=False)
        now = self._clock.monotonic()
        if folders.changed:
            self._changed_at = min(self._changed_at, now)
        if folders.lost:
            self._lost_at = now
        folders.changed = folders.lost = False
        return self._snapshot() if self._is_at_rest(now) else None

    def close(self) -> None:
        if self.events:
            self.events.close()

    def _watch(self, name: bytes, path: bytes) -> None:
        watched = self.events is not None and self.events.watch(name, path)
        self._polls |= not watched or kind_of(path) != FileSystemKind.LOCAL

    def _changed_directories(self, now: float) -> set[bytes]:
        folders, events = self._folders, {}
        try:
            events = self.events.read() if self.events else {}
        except Overflow:
            self._scan_due, self._filled_inode = now, None
        if events.get(self._name) == Event.FINISHED:  # A new directory may get the same inode.
            self._filled_inode = None
        names = {*events, *map(parent_of, events)} & folders.by_name.keys()
        root = folders.by_name.get(self._name)
        if root is None or root.version != folders.version_of(self._name):
            names.add(self._name)  # No event tells that it has been renamed or mounted over.
        if self._changed_at < math.inf or now >= self._retry_due:
            self._retry_due = now + _UNSTEADY_RETRY
            names.update(name for name, folder in folders.by_name.items() if folder.unsteady)
        return names

    def _scan(self, started: float) -> None:
        self._polls = False
        self.digests.expire(self._clock.time_ns())
        self._folders.read([self._name], deep=True)
        now = self._clock.monotonic()
        took = now - started
        rest = rest_after(took, _POLL, _POLL_SHARE) if self._polls else rest_after(took)
        self._scan_due = now + rest
        self._folders.changed |= self.trouble is not None

    def _is_at_rest(self, now: float) -> bool:
        if (waited := now - self._changed_at) < 0:
            return False
        if now - self._lost_at < _LOSS_WAIT and waited < _LONGEST_LOSS_WAIT:
            return False
        since = (at for each in self._folders.by_name.values() for at in each.unsteady.values())
        return waited >= _UNSTEADY_WAIT or now - max(since, default=-math.inf) >= _UNSTEADY_WAIT

    def _snapshot(self) -> Snapshot | None:
        self._changed_at = math.inf
        folders, root = self._folders.by_name, self._folders.by_name[self._name]
        mounted, unmounted = self._look_at_mounts()
        self.trouble = None if root.version else root.skipped[0]
        if self._name in unmounted:
            self.trouble = Skipped(self._path, _LOST_MOUNT, by_rule=False)
        if self.trouble or root.version is None:
            self._filled_inode = None
            return None
        listed: list[tuple[IndexRecord, Version | None]] = []
        skipped: list[Skipped] = []
        hidden = tuple(name + b"/" for name in unmounted)
        for name in sorted(name for name in folders if not name.startswith(hidden)):
            if name in unmounted:
                listed.append((IndexRecord(name, RecordType.UNKNOWN), None))
                skipped.append(Skipped(self._folders.path_of(name), _LOST_MOUNT, by_rule=False))
            else:
                listed += [(folders[name].record, None), *folders[name].files.values()]
                skipped += folders[name].skipped
        if len(listed) > 1:
            self._filled_inode = root.version.inode
        elif self._filled_inode != root.version.inode:
            self.trouble = Skipped(self._path, _EMPTY, by_rule=False)
            return None
        top = Top(self._name, self._exclude, mounted, ())
        return Snapshot(self._path, self._folders.place, top, listed, skipped)

    def _look_at_mounts(self) -> tuple[tuple[bytes, ...], set[bytes]]:
        """Returns the directories below the root that are mounts, and any that no longer are."""
        real = os.path.realpath(self._path)

        def name_of(point: bytes) -> bytes:
            if point.startswith(real + b"/"):
                return self._name + point[len(real) :]
            return self._name if (real + b"/").startswith(point + b"/") else b""

        now = {point for point in mount_points() if name_of(point) in self._folders.by_name}
        self._mounts |= now
        mounted = sorted({name_of(point) for point in now} - {self._name})
        return tuple(mounted), set(map(name_of, self._mounts - now)) & self._folders.by_name.keys()
