"""Asks Linux who else is using a file. No call here waits for another process."""

import enum
import fcntl
import os
import signal
import sys
from collections.abc import Iterable

from fecd.storage.fs.batch import FileBatch, Step
from fecd.storage.fs.file_systems import FileSystemKind, kind_of
from fecd.storage.resources import Resources
from fecd.storage.source.scan import Item
from fecd.wire.manifest import EntryType

_READ = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
"""Such an open fails on a file with a write lease, and asks the holder to give the lease up."""


class FileUse(enum.Enum):
    """This says what other programs are doing with a file."""

    IDLE = enum.auto()
    WRITTEN = enum.auto()
    LEASED = enum.auto()
    UNKNOWN = enum.auto()


def use_of(path: bytes, kind: FileSystemKind) -> FileUse:
    """Finds out how a file is being used, or raises OSError if it cannot be read.

    Linux grants a read lease only on a file that nobody is writing, and only to its owner.
    """
    try:
        fd = os.open(path, _READ)
    except BlockingIOError:
        return FileUse.LEASED
    try:
        if sys.platform != "linux" or kind == FileSystemKind.NETWORK:
            return FileUse.UNKNOWN
        # A writer that comes during the lease signals us. Unlike SIGIO, this one is ignored.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return FileUse.WRITTEN
    except OSError:
        return FileUse.UNKNOWN
    finally:
        os.close(fd)
    return FileUse.IDLE


def use_of_item(item: Item) -> FileUse:
    if item.entry.type != EntryType.FILE or sys.platform != "linux":
        return FileUse.UNKNOWN
    try:
        return use_of(item.path, kind_of(item.path))
    except OSError:
        return FileUse.UNKNOWN


def open_for_writing(item: Item) -> bool:
    """Says whether a process is known to be writing an item, or to hold a write lease on it."""
    return use_of_item(item) in (FileUse.WRITTEN, FileUse.LEASED)


def break_leases(items: Iterable[Item], resources: Resources) -> list[Item]:
    """Asks for every write lease on these files to be given up, and returns those still leased.

    The kernel ends a lease itself after `fs.lease-break-time`.
    """
    if sys.platform != "linux":
        return []
    files = [item for item in items if item.entry.type == EntryType.FILE]
    if runner := resources.runner_for(len(files)):
        batch = FileBatch(runner, [item.path for item in files])
        files = [files[at] for at in batch.run_all([Step.OPEN], resources.helpers)]
    return [item for item in files if _leased(item.path)]


def _leased(path: bytes) -> bool:
    try:
        os.close(os.open(path, _READ))
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
