"""Tells the file systems of which this kernel knows everything from those of which it does not."""

import ctypes
import enum
import functools
import sys


class Kind(enum.Enum):
    LOCAL = enum.auto()
    """Every change passes through this kernel, and gets its time from this host's clock."""
    OPAQUE = enum.auto()
    """FUSE, or unknown. It may change unseen, but a lease shows the writers on this host."""
    NETWORK = enum.auto()
    """It may change unseen, and may refuse a lease on a file that nobody writes."""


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
"""By the `f_type` of statfs(2)."""


def kind_of(path: bytes) -> Kind:
    magic = _magic(path)
    if magic in _NETWORK:
        return Kind.NETWORK
    return Kind.OPAQUE if magic in (None, _FUSE) else Kind.LOCAL


def _magic(path: bytes) -> int | None:
    status = (ctypes.c_long * 32)()
    if sys.platform != "linux" or _libc().statfs(path, status):
        return None
    return int(status[0]) & 0xFFFFFFFF


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
