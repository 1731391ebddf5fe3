"""These functions read, write and sync on whatever file system the user has."""

import contextlib
import ctypes
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fecd.storage.fs.file_systems import has_sound_syncfs, libc
from fecd.storage.fs.version import Version

_CHUNK = 1 << 20
"""`read_whole` reads this many bytes at a time."""
ABSENT = (FileNotFoundError, NotADirectoryError)
DIRECTORY = os.O_RDONLY | os.O_DIRECTORY
PLAIN = os.O_NOFOLLOW | os.O_NONBLOCK
"""With these flags, a link or a pipe in a file's place can neither mislead nor block."""
UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)

_FEW = 16
"""Up to this many files are synced one by one. For more, one sync of them all is quicker."""
_ATTEMPTS = 3
"""A directory is tried this often, since another receiver may remove its empty parents."""
_STATE_DEPTH = 3
"""Storing a file in a receiver's state may have changed this many of the directories above it."""
TRIES = 3
"""Stored data is tried this many times while it keeps changing, or while its syncs fail."""
KEEPS_CHANGING = "another program keeps changing its files"


class StoredDataChanged(Exception):
    """Something else has removed or changed what this receiver stored."""


@contextlib.contextmanager
def opened(path: Path | bytes, flags: int, dir_fd: int | None = None) -> Iterator[int]:
    fd = os.open(path, flags, 0o600, dir_fd=dir_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def write_at(fd: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    view = memoryview(data)
    while len(view):
        written = os.pwrite(fd, view, offset)
        view, offset = view[written:], offset + written


def chunks(fd: int, chunk_size: int) -> Iterator[bytes]:
    offset = 0
    while chunk := os.pread(fd, chunk_size, offset):
        yield chunk
        offset += len(chunk)


def read_whole(path: Path) -> bytes:
    with opened(path, os.O_RDONLY | PLAIN) as fd:
        return b"".join(chunks(fd, _CHUNK))


def next_data(fd: int, offset: int, end: int) -> int:
    """Returns the first offset from this one that is not known to be in a hole, or else `end`."""
    try:
        return min(os.lseek(fd, offset, os.SEEK_DATA), end)
    except OSError as error:  # a device cannot tell
        return end if error.errno == errno.ENXIO else offset


def version_at(path: Path | bytes, dir_fd: int | None = None) -> Any:
    try:
        return Version.of(os.stat(path, dir_fd=dir_fd, follow_symlinks=False))
    except ABSENT:
        return None


def make_directory(path: Path) -> None:
    """Makes a private directory, and whatever is missing above it."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return
        except FileNotFoundError:
            if not attempts_left:
                raise


def create_empty(path: Path) -> None:
    """Makes a file whose name says all that it has to say, unless it is there already."""
    os.close(os.open(path, os.O_CREAT | PLAIN, 0o600))


def remove(path: Path | bytes) -> None:
    """Removes a file that does no harm if it stays, and so ignores any error."""
    with contextlib.suppress(OSError):
        os.unlink(path)


def remove_directory(path: Path) -> None:
    """Removes a directory and the files in it, and ignores any error."""
    with contextlib.suppress(OSError):
        with opened(path, DIRECTORY | os.O_NOFOLLOW) as fd:
            for name in os.listdir(fd):
                os.unlink(name, dir_fd=fd)
        os.rmdir(path)


def sync(fd: int) -> None:
    """Syncs a file, unless it has nothing to sync, like a pipe or some systems' directories."""
    try:
        os.fsync(fd)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def forget_cache(fd: int) -> None:
    """Drops a file's cached pages. After a failed sync, Linux keeps some that the disk lacks."""
    if sys.platform == "linux":
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def sync_directory(path: Path) -> None:
    with opened(path, DIRECTORY) as fd:
        sync(fd)


def sync_state_directories(file: Path) -> None:
    """Makes the name of a new file under `.fecd` durable, with the directories made for it."""
    for directory in file.parents[:_STATE_DEPTH]:
        sync_directory(directory)


def sync_ancestors(path: Path) -> None:
    """Makes the way to a directory durable, as far as its file system and our rights go."""
    device = os.stat(path).st_dev
    for parent in path.resolve().parents:
        with contextlib.suppress(PermissionError):
            if os.stat(parent).st_dev != device:
                break
            sync_directory(parent)


def better_synced_at_once(fd: int, count: int) -> bool:
    """Says whether `sync_file_system` is both quicker and as safe as `count` calls of `sync`."""
    return count > _FEW and has_sound_syncfs(fd)


def sync_file_system(fd: int) -> None:
    if libc().syncfs(fd):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    sync(fd)  # syncfs may succeed on a file system that an error has stopped or made read-only
