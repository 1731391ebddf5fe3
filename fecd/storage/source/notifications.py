"""Reads the kernel's reports of changes in directories, by the names of the entries.

Single writes are not subscribed to, so a flood of them costs nothing. The close of their file
counts instead.
"""

import contextlib
import enum
import errno
import os
import sys

from fecd.text import reason

if sys.platform == "linux":
    from inotify_simple import INotify, flags

    _RENAMES = flags.MOVED_FROM | flags.MOVED_TO
    _EVENTS = flags.CREATE | flags.CLOSE_WRITE | flags.ATTRIB | flags.DELETE | _RENAMES

_LIMITS = {
    errno.ENOSPC: "the limit on watches is reached (raise the sysctl fs.inotify.max_user_watches)",
    errno.EMFILE: "the limit on watchers is reached "
    "(raise the sysctl fs.inotify.max_user_instances)",
}


class Event(enum.Enum):
    """An event says what last happened to an entry."""

    CREATED = enum.auto()
    """The entry has been created, and may still be open."""
    ARRIVED = enum.auto()
    """The entry was renamed to here, or was made and closed with no other event between.

    So its ctime is later than all earlier events.
    """
    FINISHED = enum.auto()
    """The entry was closed or removed. It may have been written long before."""
    TOUCHED = enum.auto()
    """Only the entry's mode, owner, times or links have changed."""
    RETOUCHED = enum.auto()
    """The entry was finished and then touched, so its ctime is later than its completion."""


class Overflow(Exception):
    """The kernel has dropped events."""


class Notifications:
    """This watches single directories. Where the system cannot, `watch` returns False."""

    def __init__(self) -> None:
        self.trouble: str | None = None
        """This says why a directory could not be watched, if the operator can mend that."""
        self._watches: dict[bytes, int] = {}
        self._names: dict[int, set[bytes]] = {}
        """A directory has two names if sources overlap, and for a moment after a rename."""
        self._events: dict[bytes, Event] = {}
        self._overflowed = False
        self._inotify: INotify | None = None
        if sys.platform == "linux":
            try:
                self._inotify = INotify(nonblocking=True)
            except OSError as error:
                self.trouble = _LIMITS.get(error.errno or 0, f"inotify: {reason(error)}")
        self.fd: int | None = None if self._inotify is None else self._inotify.fileno()

    def watch(self, name: bytes, path: bytes) -> bool:
        """Watches the directory that is at this path now, in place of any earlier one."""
        if self._inotify is None:
            return False
        options = flags.ONLYDIR | flags.EXCL_UNLINK | (flags.DONT_FOLLOW if b"/" in name else 0)
        try:
            watch = self._inotify.add_watch(path, _EVENTS | options)
        except OSError as error:
            self.trouble = _LIMITS.get(error.errno or 0, self.trouble)
            self.unwatch(name)
            return False
        if self._watches.get(name) != watch:
            self.unwatch(name)
            self._watches[name] = watch
            self._names.setdefault(watch, set()).add(name)
        return True

    def unwatch(self, name: bytes) -> None:
        watch = self._watches.pop(name, None)
        if watch is None or self._inotify is None:
            return
        self._names[watch].remove(name)
        if not self._names[watch]:
            del self._names[watch]
            with contextlib.suppress(OSError):  # The watch may have ended with its directory.
                self._inotify.rm_watch(watch)

    def read(self) -> dict[bytes, Event]:
        """Returns each name's last event since the previous call, in the order of those events."""
        events, self._events = self.peek(), {}
        if self._overflowed:
            self._overflowed = False
            raise Overflow
        return events

    @property
    def unread(self) -> bool:
        """Says whether `peek` has taken events from the kernel that `read` has not returned."""
        return bool(self._events) or self._overflowed

    def peek(self) -> dict[bytes, Event]:
        """Returns what `read` would, and keeps it for `read`."""
        events = self._events
        for watch, mask, _, base in self._inotify.read(timeout=0) if self._inotify else ():
            self._overflowed |= watch < 0
            for directory in self._names.get(watch, ()):
                name = directory + b"/" + os.fsencode(base) if base else directory
                if mask & flags.ATTRIB.value:
                    if events.setdefault(name, Event.TOUCHED) in (Event.ARRIVED, Event.FINISHED):
                        events[name] = Event.RETOUCHED
                    continue
                event = Event.FINISHED  # Without a base name, the directory has gone.
                just_made = next(reversed(events.items()), None) == (name, Event.CREATED)
                if mask & flags.CREATE.value:
                    event = Event.CREATED
                elif mask & flags.MOVED_TO.value or just_made:
                    event = Event.ARRIVED
                events.pop(name, None)
                events[name] = event
        return events

    def close(self) -> None:
        if self._inotify is not None:
            self._inotify.close()
            self._inotify = None
