"""This module says what each kind of file system can be trusted with.

Its tables are indexed by the `f_type` of statfs(2).
"""

import ctypes
import enum
import functools
import os
import re
import sys


class FileSystemKind(enum.Enum):
    """The kind says how much this kernel knows of the changes to a file system."""

    LOCAL = enum.auto()
    """Every change passes through this kernel, and gets its time from this host's clock."""
    OPAQUE = enum.auto()
    """A FUSE or unknown system may change unseen, but a lease shows the writers on this host."""
    NETWORK = enum.auto()
    """A network system may change unseen, and may refuse a lease on a file that nobody writes."""


_FUSE = 0x65735546
_NETWORK = {
    0x00006969: "nfs",
    0x0000517B: "smb",
    0xFF534D42: "cifs",
    0xFE534D42: "smb2",
    0x00C36400: "ceph",
    0x01021997: "9p",
    0x5346414F: "openafs",
    0x6B414653: "afs",
    0x73757245: "coda",
    0x01161970: "gfs2",
    0x7461636F: "ocfs2",
    0x0BD00BD0: "lustre",
    0x47504653: "gpfs",
    0x19830326: "beegfs",
    0x20030528: "orangefs",
    0x786F4256: "vboxsf",
}
_SOUND_SYNCFS = {
    0x0000EF53: "ext4",
    0x58465342: "xfs",
    0x9123683E: "btrfs",
    0x01021994: "tmpfs",
    0x858458F6: "ramfs",
}
"""Elsewhere, as on CIFS, 9p, FUSE and overlay, syncfs(2) may flush nothing or hide errors."""
_SOUND_SYNCFS_SINCE = 5, 17
"""Linux reports failed writes of data to syncfs(2) since 5.8, and a failed commit since 5.17."""
_RENUMBERING = {
    0x00004D44: "fat",
    0x2011BAB0: "exfat",
    0xFF534D42: "cifs",
    0xFE534D42: "smb2",
    0x786F4256: "vboxsf",
    _FUSE: "fuse",
}
"""These systems may number a file when the kernel caches it, and not once and for all."""
_GENERATED = {
    0x00009FA0: "proc",
    0x62656572: "sysfs",
    0x64626720: "debugfs",
    0x74726163: "tracefs",
    0x73636673: "securityfs",
    0x62656570: "configfs",
    0x0027E0EB: "cgroup",
    0x63677270: "cgroup2",
}


def kind_of(path: bytes) -> FileSystemKind:
    magic = _magic(path)
    if magic in _NETWORK:
        return FileSystemKind.NETWORK
    return FileSystemKind.OPAQUE if magic in (None, _FUSE) else FileSystemKind.LOCAL


def renumbers_files(path: bytes) -> bool:
    """Says whether a file there may get another inode number though nothing has touched it."""
    return _magic(os.path.dirname(path) or b".") in _RENUMBERING


def is_generated(path: bytes) -> bool:
    """Says whether the kernel makes up the contents of files there each time that they are read."""
    return _magic(path) in _GENERATED


def has_sound_syncfs(fd: int) -> bool:
    """Says whether syncfs(2) on this descriptor is known to be as good as an fsync of each file."""
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return version >= _SOUND_SYNCFS_SINCE and _magic(fd) in _SOUND_SYNCFS


def _magic(file: bytes | int) -> int | None:
    if sys.platform != "linux":
        return None
    status = (ctypes.c_long * 32)()
    if (libc().fstatfs if isinstance(file, int) else libc().statfs)(file, status):
        return None
    return int(status[0]) & 0xFFFFFFFF


@functools.cache
def libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)
