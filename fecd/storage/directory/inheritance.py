"""This module gives a staged file the group and ACL that it would have had if made in place.

Linux hands those down from a directory when a file is created there, but not at a rename.
"""

import errno
import os
import stat
import struct
from typing import NamedTuple, Self

_DEFAULT_ACL = "system.posix_acl_default"
_ACCESS_ACL = "system.posix_acl_access"
_NO_ACL = (errno.ENODATA, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EACCES)
_SPECIAL_BITS = stat.S_ISUID | stat.S_ISGID | stat.S_ISVTX

# This layout and these tags are from linux/posix_acl_xattr.h and posix_acl.h.
_ACL_HEADER = 4
_ACL_ENTRY = struct.Struct("<HHI")
_OWNER = 0x01
_GROUP = 0x04
_MASK = 0x10
_OTHERS = 0x20


class Inheritance(NamedTuple):
    """This is what a directory hands down to a new file."""

    group: int | None
    """A directory hands down its group only if it has the set-gid bit."""
    acl: bytes | None

    @classmethod
    def of(cls, directory: bytes | int) -> Self:
        status = os.stat(directory)
        group = status.st_gid if status.st_mode & stat.S_ISGID else None
        return cls(group, _default_acl(directory))


def inherit(path: bytes, directory: int) -> bool:
    """Prepares a file or link for its rename into a directory. Says if its ctime may have moved.

    Raises OSError with EXDEV if only a copy that is made in that directory can inherit from it,
    as when this process is not in the directory's group.
    """
    given, wanted = Inheritance.of(os.path.dirname(path)), Inheritance.of(directory)
    if given == wanted:
        return False
    file, parent = os.lstat(path), os.fstat(directory)
    if file.st_dev != parent.st_dev:
        return False
    try:
        if given.group != wanted.group and file.st_gid != parent.st_gid:
            group = os.getegid() if wanted.group is None else wanted.group
            os.chown(path, -1, group, follow_symlinks=False)
        if given.acl != wanted.acl and stat.S_ISREG(file.st_mode):
            acl = _with_mode(wanted.acl, file.st_mode) if wanted.acl else b""  # b"" removes it
            os.setxattr(path, _ACCESS_ACL, acl, follow_symlinks=False)
    except OSError as error:
        if error.errno in (errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP):
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV)) from None
        raise
    return True


def set_directory_mode(fd: int, permissions: int) -> None:
    """Sets the permission bits, and keeps the directory's own set-id and sticky bits.

    A chmod cannot keep the set-gid bit if this process is outside the directory's group, or runs
    under systemd's RestrictSUIDSGID. The mode then stays as it is, unless that would leave other
    users rights which the sender's directory denies them.
    """
    status = os.fstat(fd)
    mode = permissions | status.st_mode & _SPECIAL_BITS
    if mode == stat.S_IMODE(status.st_mode):
        return
    if mode & stat.S_ISGID:
        try:
            if os.geteuid() == 0 or status.st_gid in (os.getegid(), *os.getgroups()):
                os.fchmod(fd, mode)
                return
        except PermissionError:
            pass
        if not status.st_mode & ~permissions & stat.S_IRWXO:
            return
    os.fchmod(fd, mode & ~stat.S_ISGID)


def _default_acl(directory: bytes | int) -> bytes | None:
    if not hasattr(os, "getxattr"):
        return None
    try:
        return os.getxattr(directory, _DEFAULT_ACL)
    except OSError as error:
        if error.errno not in _NO_ACL:
            raise
        return None


def _with_mode(acl: bytes, mode: int) -> bytes:
    """Returns the ACL as a chmod to this mode would leave it."""
    entries = list(_ACL_ENTRY.iter_unpack(acl[_ACL_HEADER:]))
    group_class = _MASK if any(tag == _MASK for tag, _, _ in entries) else _GROUP
    rights = {_OWNER: mode >> 6 & 7, group_class: mode >> 3 & 7, _OTHERS: mode & 7}
    changed = (_ACL_ENTRY.pack(tag, rights.get(tag, old), who) for tag, old, who in entries)
    return acl[:_ACL_HEADER] + b"".join(changed)
