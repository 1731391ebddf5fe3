"""Remembers what is in the watched directories, as of the last look at each entry."""

import enum
import errno
import os
import stat
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from fecd.clock import Clock
from fecd.paths import parent_of
from fecd.storage.fs.disk import ABSENT
from fecd.storage.fs.file_systems import FileSystemKind, kind_of
from fecd.storage.fs.version import Version
from fecd.storage.source.exclusion import Exclusion, is_temporary
from fecd.storage.source.notifications import Notifications
from fecd.storage.source.scan import Item, Skipped, describe, is_same_version, status_of, vanished
from fecd.text import reason


class EntryState(enum.Enum):
    """A state says what an entry has turned out to be."""

    KNOWN = enum.auto()
    """The entry is as it was in an earlier run."""
    CHANGING = enum.auto()
    COMPLETE = enum.auto()
    GONE = enum.auto()


@dataclass(slots=True)
class Folder:
    """A folder is a directory with the version of each entry, or None for one that is left out."""

    path: bytes
    identity: tuple[int, int] | None = None
    kind: FileSystemKind = FileSystemKind.OPAQUE
    entries: dict[bytes, Version | None] = field(default_factory=dict)
    unread: bool = True
    """If True, the directory is new or has been replaced, and no scan is under way for it."""
    inherited: bool = False
    """If True, an earlier run saw this directory under this name."""


class Inventory:
    """The inventory compares the disk with what it saw before, and watches each directory."""

    def __init__(
        self,
        sources: dict[bytes, bytes],
        exclude: Sequence[str],
        known: Mapping[bytes, Version],
        notifications: Notifications,
        on_state: Callable[[EntryState, bytes, Item | None], None],
        on_skip: Callable[[Skipped], None],
        clock: Clock,
    ) -> None:
        self._clock = clock
        self._sources = sources
        self._exclusion = Exclusion(exclude)
        self._notifications = notifications
        self._on_state = on_state
        self._on_skip = on_skip
        self._known = dict(known)
        """An earlier run knew these entries, and this run has not seen them yet."""
        self.folders = {b"": Folder(b"")}
        """These are the directories by name. The one with the empty name holds the sources."""
        self.unwatched: set[bytes] = set()
        """The kernel may not tell of changes in these directories."""
        self.temporary: dict[bytes, float] = {}
        """These entries have temporary names. Each has the time at which it was first seen."""
        self.unreadable: dict[bytes, str] = {}
        self._unlisted: set[bytes] = set()
        self._ruled_out: set[bytes] = set()

    def parent(self, name: bytes) -> Folder:
        return self.folders[parent_of(name)]

    def version(self, name: bytes) -> Version | None:
        folder = self.folders.get(parent_of(name))
        return folder.entries.get(name) if folder else None

    def look(self, name: bytes, *, anyway: bool = False) -> Item | None:
        """Looks at an entry, and returns it if it may be sent and has changed since the last look.

        With `anyway`, it need not have changed.
        """
        parent, _, base = name.rpartition(b"/")
        if (folder := self.folders.get(parent)) is None:
            return None
        path = folder.path + base if parent else self._sources[name]
        try:
            status = status_of(name, path, self._exclusion)
            if status is None:
                self._forget(name)
                return None
            seen = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if folder.entries.get(name) != seen or anyway or name in self.folders:
                return self._compare(name, path, status, folder, anyway)
            self.unreadable.pop(name, None)
        except OSError as error:
            # ELOOP means that a link has just taken the place of a directory above it.
            absent = isinstance(error, ABSENT) or error.errno == errno.ELOOP
            if absent and (parent or folder.entries.get(name)):
                self._forget(name)
            if not (absent and parent):  # A missing source is reported.
                folder.entries.setdefault(name)
                self._skip(name, Skipped(path, reason(error), by_rule=False))
        return None

    def _compare(
        self, name: bytes, path: bytes, status: os.stat_result, folder: Folder, anyway: bool
    ) -> Item | None:
        before = folder.entries.setdefault(name)
        if before is None and is_temporary(name):
            self.temporary.setdefault(name, self._clock.monotonic())
            return None
        item = describe(name, path, status)
        if isinstance(item, Skipped):
            if before is not None:
                self._forget(name)
                folder.entries[name] = None
            self._skip(name, item)
            return None
        self._ruled_out.discard(name)
        if name not in self._unlisted:
            self.unreadable.pop(name, None)
        folder.entries[name] = item.version
        known = self._known.pop(name, None)
        if stat.S_ISDIR(status.st_mode):
            self._note_folder(name, path, status, known)
        else:
            self._forget_folder(name)
        if known and is_same_version(known, item.version, path):
            self._on_state(EntryState.KNOWN, name, item)
            before = known
        return (
            item if anyway or not (before and is_same_version(before, item.version, path)) else None
        )

    def _note_folder(
        self, name: bytes, path: bytes, status: os.stat_result, known: Version | None
    ) -> None:
        if name not in self.folders:
            self.folders[name] = Folder(os.path.join(path, b""))
        folder = self.folders[name]
        identity = (status.st_dev, status.st_ino)
        if folder.identity != identity:
            above = self.parent(name)
            same_device = above.identity is not None and above.identity[0] == status.st_dev
            folder.kind = above.kind if same_device else kind_of(path)
            folder.identity = identity
            folder.unread = True
            folder.inherited = known is not None and known.inode == status.st_ino

    def read(self, name: bytes) -> list[bytes]:
        """Returns the names in a directory. That is watched first, so that no change is missed."""
        if (folder := self.folders.get(name)) is None:
            return []
        path = folder.path[:-1]
        folder.unread = False
        watched = self._notifications.watch(name, path) and folder.kind == FileSystemKind.LOCAL
        try:
            names = [name + b"/" + base for base in os.listdir(path)]
        except OSError as error:
            self.unwatched.add(name)
            if not isinstance(error, ABSENT) and error.errno != errno.ELOOP:
                self._unlisted.add(name)
                self._skip(name, Skipped(path, reason(error), by_rule=False))
            return []
        (self.unwatched.discard if watched else self.unwatched.add)(name)
        self._unlisted.discard(name)
        self.unreadable.pop(name, None)
        for missing in folder.entries.keys() - names:
            self._forget(missing)
        return names

    def report_vanished(self) -> None:
        """Reports the entries of an earlier run that are gone. Call it after a whole scan."""
        for name in vanished(self._sources, self._known):
            del self._known[name]
            self._on_state(EntryState.GONE, name, None)
        self._known = dict(self._known)  # A dict never shrinks by itself.

    def _skip(self, name: bytes, skipped: Skipped) -> None:
        if name not in (self._ruled_out if skipped.by_rule else self.unreadable):
            self._on_skip(skipped)
        if skipped.by_rule:
            self._ruled_out.add(name)
        else:
            self.unreadable[name] = skipped.why

    def _forget(self, name: bytes) -> None:
        self._forget_folder(name)
        self.temporary.pop(name, None)
        self.unreadable.pop(name, None)
        self._ruled_out.discard(name)
        if self.parent(name).entries.pop(name, None):
            self._on_state(EntryState.GONE, name, None)

    def _forget_folder(self, name: bytes) -> None:
        if folder := self.folders.get(name):
            for entry in list(folder.entries):
                self._forget(entry)
            del self.folders[name]
            self.unwatched.discard(name)
            self._unlisted.discard(name)
            self._notifications.unwatch(name)
