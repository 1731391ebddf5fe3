"""Writes under the output directory, and nowhere else.

Every path is walked one component at a time from the root's descriptor, and no link is followed.
"""

import contextlib
import errno
import filecmp
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from fecd.wire.manifest import Entry

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


class Tree:
    def __init__(self, root: Path) -> None:
        self.root = root

    @contextlib.contextmanager
    def _directory(self, components: list[bytes]) -> Iterator[int]:
        fd = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for component in components:
                parent, fd = fd, _enter(fd, component)
                os.close(parent)
            yield fd
        finally:
            os.close(fd)

    def make_directory(self, entry: Entry) -> None:
        with self._directory(entry.name.split(b"/")):
            pass

    def finish_directory(self, entry: Entry) -> None:
        """Set its mode and time, which must wait until nothing more is written into it."""
        with self._directory(entry.name.split(b"/")) as fd:
            stamp(fd, entry)

    def place(self, finished: Path, entry: Entry) -> bool:
        """Move a file or link to its name, unless the same is there. Says whether it moved."""
        *parents, name = entry.name.split(b"/")
        with self._directory(parents) as fd:
            if self._holds_same(fd, name, finished, entry):
                finished.unlink()
                return False
            os.rename(finished, name, dst_dir_fd=fd)
        return True

    def _holds_same(self, parent: int, name: bytes, finished: Path, entry: Entry) -> bool:
        try:
            old, new = os.stat(name, dir_fd=parent, follow_symlinks=False), finished.lstat()
            if not stat.S_ISREG(new.st_mode) or _summary(old) != _summary(new):
                return False
            filecmp.clear_cache()
            return filecmp.cmp(self.root / os.fsdecode(entry.name), finished, shallow=False)
        except OSError:
            return False


def _summary(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_mode, status.st_size, status.st_mtime_ns


def _enter(parent: int, name: bytes) -> int:
    try:
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
    except FileNotFoundError:
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)
    else:
        if not stat.S_ISDIR(status.st_mode):
            raise OSError(errno.ENOTDIR, "a link or file is in the way")
        if status.st_mode & stat.S_IRWXU != stat.S_IRWXU and status.st_uid == os.geteuid():
            # An earlier transfer made it read-only. Its own entry sets the mode again.
            os.chmod(name, stat.S_IMODE(status.st_mode) | stat.S_IRWXU, dir_fd=parent)
    return os.open(name, _DIRECTORY, dir_fd=parent)


def stamp(fd: int, entry: Entry) -> None:
    """Some file systems have no modes or times, and the data matters more."""
    with contextlib.suppress(PermissionError):
        os.fchmod(fd, entry.mode)
    with contextlib.suppress(PermissionError):
        os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))
