"""These functions each work on one name in an open directory, and follow no link."""

import contextlib
import errno
import itertools
import os
import stat

from fecd.storage.directory.inheritance import set_directory_mode
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.wire.manifest import MAX_DEPTH, Entry, EntryType, objection

_DIRECTORY = disk.DIRECTORY | os.O_NOFOLLOW
_NO_METADATA = (errno.EPERM, errno.EACCES, *disk.UNSUPPORTED)
_OCCUPIED = "a directory has its name, and replacing that would delete other files"


def makes_way(parent: int, name: bytes, directory: Entry) -> bool:
    """Says whether the name has a file or link that a sender could have put there.

    Only those make way for a directory. A link that leads out of the tree is the operator's.
    """
    try:
        mode = os.stat(name, dir_fd=parent, follow_symlinks=False).st_mode
        if not stat.S_ISLNK(mode):
            return stat.S_ISREG(mode)
        target = os.readlink(name, dir_fd=parent)
    except FileNotFoundError:
        return False
    return not objection(directory._replace(type=EntryType.LINK, target=target))


def remove_if_fileless(parent: int, name: bytes) -> None:
    """Removes a directory that holds only directories. Raises OSError if it holds anything else."""
    with contextlib.suppress(FileNotFoundError):
        if _is_directory(parent, name):
            _walk_fileless(parent, name, MAX_DEPTH, remove=False)
            _walk_fileless(parent, name, MAX_DEPTH, remove=True)


def _walk_fileless(parent: int, name: bytes, depth: int, *, remove: bool) -> None:
    if not (depth and _is_directory(parent, name)):
        raise OSError(errno.EISDIR, _OCCUPIED)
    fd = enter(parent, name, create=remove)
    try:
        for child in os.listdir(fd):
            with contextlib.suppress(FileNotFoundError):
                _walk_fileless(fd, os.fsencode(child), depth - 1, remove=remove)
    finally:
        os.close(fd)
    if remove:
        os.rmdir(name, dir_fd=parent)


def _is_directory(parent: int, name: bytes) -> bool:
    return stat.S_ISDIR(os.stat(name, dir_fd=parent, follow_symlinks=False).st_mode)


def holds_same(parent: int, name: bytes, path: bytes, entry: Entry, chunk_size: int) -> bool:
    """Says whether a name has the same as `path`. If so, syncs it: another may have written it."""
    with contextlib.suppress(OSError):
        if entry.type == EntryType.LINK:
            return os.readlink(name, dir_fd=parent) == entry.target
        old, new = os.stat(name, dir_fd=parent, follow_symlinks=False), os.lstat(path)
        if _summary(old) != _summary(new) or os.path.samestat(old, new):
            return False
        flags = os.O_RDONLY | disk.PLAIN
        with disk.opened(name, flags, parent) as theirs, disk.opened(path, flags) as ours:
            pairs = itertools.zip_longest(
                disk.chunks(theirs, chunk_size), disk.chunks(ours, chunk_size)
            )
            if all(a == b for a, b in pairs):
                disk.sync(theirs)
                return bool(disk.version_at(name, parent) == Version.of(old))
    return False


def _summary(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_mode, status.st_size, status.st_mtime_ns


def enter(parent: int, name: bytes, *, create: bool, mode: int = 0o777) -> int:
    """Opens a directory without following a link. With `create`, it is made and made writable."""
    try:
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
    except FileNotFoundError:
        if not create:
            raise
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, mode, dir_fd=parent)
    else:
        if not stat.S_ISDIR(status.st_mode):
            raise OSError(errno.ENOTDIR, "a link or file is in the way")
        needed = stat.S_IRWXU if create else stat.S_IRUSR | stat.S_IXUSR
        if status.st_mode & needed != needed and status.st_uid == os.geteuid():
            # An earlier transfer made it read-only. Its own entry sets the mode again.
            os.chmod(name, stat.S_IMODE(status.st_mode) | stat.S_IRWXU, dir_fd=parent)
    return os.open(name, _DIRECTORY, dir_fd=parent)


def stamp(fd: int, entry: Entry) -> None:
    """Sets an entry's mode and time, unless the file system has none. The data matters more."""
    set_mode = set_directory_mode if entry.type == EntryType.DIRECTORY else os.fchmod
    try:
        set_mode(fd, entry.mode)
    except OSError as error:
        if error.errno not in _NO_METADATA:
            raise
    try:
        os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))
    except OSError as error:
        if error.errno not in _NO_METADATA:
            raise
