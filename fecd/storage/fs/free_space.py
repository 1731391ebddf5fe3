"""How much a file system has left, and which of its errors may pass."""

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
"""Errors of the disk, the host or a file server. They say nothing against what was written."""


class Room(NamedTuple):
    """What is needed, lacking or gained. A file system can run out of either."""

    size: int
    inodes: int = 0

    @classmethod
    def of_files(cls, size: int, files: int, page: int) -> Self:
        """The most that so many files take, with so many bytes in all."""
        return cls(size + files * page, files)


def total(rooms: Iterable[Room]) -> Room:
    each = list(rooms)
    return Room(sum(room.size for room in each), sum(room.inodes for room in each))


def enough(gain: Room, lacking: Room) -> bool:
    return gain.size >= lacking.size and gain.inodes >= lacking.inodes


def require_room(path: Path | int, size: int) -> None:
    """Raises OSError if the file system says that it has less. Some, as ramfs, say nothing."""
    status = os.statvfs(path)
    free = status.f_bavail * status.f_frsize
    if status.f_blocks and size > free:
        sizes = f"{format_size(size)} is needed and {format_size(free)} is free"
        raise OSError(errno.ENOSPC, f"no space left: {sizes}")


def lack_of(path: Path, needed: Room) -> Room | None:
    """What must be freed, by the file system's figures. None if they show enough."""
    status = os.statvfs(path)
    size = needed.size - status.f_bavail * status.f_frsize if status.f_blocks else 0
    inodes = needed.inodes - status.f_favail if status.f_files else 0
    return Room(max(size, 0), max(inodes, 0)) if size > 0 or inodes > 0 else None


def shortage(path: Path, needed: Room, error: int | None) -> Room | None:
    """What must be freed, now that a write has met this error. None if that would not help."""
    if error not in TRANSIENT:
        return None
    if (lacking := lack_of(path, needed)) and error != errno.EDQUOT:
        return lacking
    # A user's quota does not show in those figures, and nor does btrfs's want of metadata.
    return needed if error in FULL else None
