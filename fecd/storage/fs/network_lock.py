"""This module locks a content against receivers on other hosts.

A lock on the content's directory does not reach those. So each content also has one byte of a file
that is never deleted, which makes sure that all hosts lock the same file.
"""

import errno
import fcntl
import os
import struct
from pathlib import Path

from fecd.storage.fs import disk
from fecd.storage.fs.file_systems import FileSystemKind, kind_of

_FLOCK = struct.Struct("hhqqi0q")
"""This is `struct flock`: the type, whence, start, length and process."""


def lock_across_hosts(directory: Path) -> int | None:
    """Returns the descriptor that holds the lock, or None where none is needed or to be had.

    Raises BlockingIOError if another receiver has the lock.
    """
    if kind_of(os.fsencode(directory)) != FileSystemKind.NETWORK:
        return None
    place = int(directory.name, 16) % (2**63 - 25)  # a prime, so that every digit counts
    fd = os.open(directory.with_name("locks"), os.O_RDWR | os.O_CREAT | disk.PLAIN, 0o600)
    try:
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, place, 1, 0))
    except OSError as error:
        os.close(fd)
        if error.errno in (errno.ENOLCK, *disk.UNSUPPORTED):
            return None
        if error.errno == errno.EACCES:
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN)) from None
        raise
    return fd
