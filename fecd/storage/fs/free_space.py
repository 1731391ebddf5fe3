"""This module says how much room a file system has left, and which of its errors may pass."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

from fecd.units import format_size

FULL = (errno.ENOSPC, errno.EDQUOT)
TRANSIENT = (
    *FULL,
    *(errno.EIO, errno.EROFS),
    *(errno.EMFILE, errno.ENFILE, errno.ENOMEM),
    *(errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN),
)
"""These errors lie with the disk, the host or a file server, and not with what was written."""


class Room(NamedTuple):
    """Room is counted in bytes and in inodes, since a file system can run out of either."""

    size: int
    inodes: int = 0

    @classmethod
    def of_files(cls, size: int, files: int, page: int) -> Self:
        """Returns the most that so many files can take, if they have `size` bytes in all."""
        return cls(size + files * page, files)


def total(rooms: Iterable[Room]) -> Room:
    each = list(rooms)
    return Room(sum(room.size for room in each), sum(room.inodes for room in each))


def enough(gain: Room, lacking: Room) -> bool:
    return gain.size >= lacking.size and gain.inodes >= lacking.inodes


def require_room(path: Path | int, size: int) -> None:
    """Raises OSError if fewer bytes are free. Some file systems, such as ramfs, do not say."""
    status = os.statvfs(path)
    free = status.f_bavail * status.f_frsize
    if status.f_blocks and size > free:
        sizes = f"{format_size(size)} is needed and {format_size(free)} is free"
        raise OSError(errno.ENOSPC, f"no space left: {sizes}")


def lack_of(path: Path, needed: Room) -> Room | None:
    """Returns what must be freed by the file system's figures, or None if they show enough."""
    status = os.statvfs(path)
    size = needed.size - status.f_bavail * status.f_frsize if status.f_blocks else 0
    inodes = needed.inodes - status.f_favail if status.f_files else 0
    return Room(max(size, 0), max(inodes, 0)) if size > 0 or inodes > 0 else None


def shortage(path: Path, needed: Room, error: int | None) -> Room | None:
    """Returns what must be freed after a write has met this error, or None if that is no help."""
    if error not in TRANSIENT:
        return None
    if (lacking := lack_of(path, needed)) and error != errno.EDQUOT:
        return lacking
    # A user's quota does not show in those figures, and nor does btrfs's want of metadata.
    return needed if error in FULL else None
