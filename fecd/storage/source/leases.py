"""Asks Linux who else is using a file. No call here waits for another process."""

import enum
import fcntl
import os
import signal
import sys
from collections.abc import Iterable

from fecd.storage.fs.batch import Batch, Step, is_worthwhile
from fecd.storage.fs.file_systems import Kind, kind_of
from fecd.storage.resources import Resources
from fecd.storage.source.scan import REAL, Item
from fecd.wire.manifest import EntryType

_READ = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
"""On a file with a write lease, such an open fails, and asks the holder to give the lease up."""


class Use(enum.Enum):
    IDLE = enum.auto()
    WRITTEN = enum.auto()
    LEASED = enum.auto()
    UNKNOWN = enum.auto()


def use_of(path: bytes, kind: Kind) -> Use:
    """Raises OSError if the file cannot be read.

    Linux grants a read lease only on a file that nobody is writing, and only to its owner.
    """
    try:
        fd = os.open(path, _READ)
    except BlockingIOError:
        return Use.LEASED
    try:
        if sys.platform != "linux" or kind == Kind.NETWORK:
            return Use.UNKNOWN
        # A writer that comes during the lease signals us. Unlike SIGIO, this one is ignored.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return Use.WRITTEN
    except OSError:
        return Use.UNKNOWN
    finally:
        os.close(fd)
    return Use.IDLE


def user_of(item: Item) -> Use:
    if item.entry.type != EntryType.FILE or sys.platform != "linux":
        return Use.UNKNOWN
    try:
        return use_of(item.path, kind_of(item.path))
    except OSError:
        return Use.UNKNOWN


def open_for_writing(item: Item) -> bool:
    """Whether a process is known to have it open for writing, or to hold a write lease on it."""
    return user_of(item) in (Use.WRITTEN, Use.LEASED)


def break_leases(items: Iterable[Item], resources: Resources = REAL) -> list[Item]:
    """Ask for every write lease on these files to be given up. Returns those that still have one.

    The kernel ends a lease itself after `fs.lease-break-time`.
    """
    if sys.platform != "linux":
        return []
    file = EntryType.FILE
    files = [item for item in items if item.entry.type == file]
    if is_worthwhile(len(files)):
        files = [files[at] for at in Batch([item.path for item in files]).run_all([Step.OPEN])]
    return [item for item in files if _leased(item.path)]


def _leased(path: bytes) -> bool:
    try:
        os.close(os.open(path, _READ))
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
