"""This kernel takes many files through the same system calls, without the interpreter or its lock.

A thread that makes such calls from Python must win the lock back after each, which takes longer
than the call. The kernel decides nothing: it stops at the first file where a step does not go as
expected, and its caller deals with that one.
"""

import os
from enum import IntEnum
from typing import Any

import numpy as np

from fecd.kernels import libc
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.jit import inline_routine, kernel


class Step(IntEnum):
    """A step is done with each file.

    A file that a step has opened is closed after the last step.
    """

    LOOK = 0
    """Note the version and the mode of what has the name."""
    OPEN = 1
    CREATE = 2
    WRITE = 3
    STAMP = 4
    """Set the open file's mode and time, and note its version. Its size must be right."""
    READ = 5
    COMPARE = 6
    """The open file must have the bytes that `WRITE` gives it."""
    EXPECT_OPEN = 7
    """The open file must have its version."""
    EXPECT_NAMED = 8
    """What has the name must have the version."""
    EXPECT_TARGET = 9
    """The target's path must still lead to the target."""
    RENAME = 10
    """Move the file into the target, where nothing may have the new name."""


VERSION = ["inode", "size", "mtime_ns", "ctime_ns"]
FILE = np.dtype(
    [("inode", "u8")]
    + [(field, "i8") for field in (*VERSION[1:], "mode", "start", "name", "new_name")]
)
"""A file's bytes are at `start` in the data. Its names are at their offsets, and end in a zero."""
PLACES = np.dtype([("directory", "i8"), ("target", "i8"), ("device", "u8"), ("inode", "u8")])
"""These are the descriptors in which names and new names lie, and the identity of the latter."""
WORKING_DIRECTORY = -100
OPEN_FLAGS = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY | os.O_CLOEXEC
CREATE_FLAGS = os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_CLOEXEC
PERMISSIONS = 0o7777

_STATX_FIELDS = {
    "mask": ("u4", 0),
    "mode": ("u2", 28),
    "inode": ("u8", 32),
    "size": ("i8", 40),
    "ctime": ("i8", 96),
    "ctime_ns": ("u4", 104),
    "mtime": ("i8", 112),
    "mtime_ns": ("u4", 120),
    "major": ("u4", 136),
    "minor": ("u4", 140),
    "last_byte": ("u1", 255),
}
"""These fields of `struct statx` have the same offsets on every CPU, unlike those of `stat`."""
_STATX = np.dtype(_STATX_FIELDS)  # type: ignore[call-overload]
_WANTED = 0x3C3
"""This mask asks for STATX_TYPE, MODE, MTIME, CTIME, INO and SIZE."""
_NO_FOLLOW, _NO_AUTOMOUNT, _EMPTY_PATH = 0x100, 0x800, 0x1000
_NO_REPLACE = 1
_SECOND = 10**9
_MOST_SECONDS = 2**63 // _SECOND - 1
"""A time of up to this many seconds fits 64 bits as nanoseconds."""
_CHUNK = 1 << 16


def new_scratch() -> tuple[Any, Indexes, Bytes]:
    """Returns the last three arguments of `run`."""
    return np.zeros(1, _STATX), np.zeros(4, np.int64), np.empty(_CHUNK, np.uint8)


def device_number(device: int) -> int:
    """Returns a device's number in the form that `PLACES` holds."""
    return os.major(device) << 32 | os.minor(device)


@inline_routine
def _address(array: Any) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@inline_routine
def _look(directory: int, name: int, flags: int, status: Any) -> bool:
    if libc.statx((directory, name, flags | _NO_AUTOMOUNT, _WANTED, _address(status))):
        return False
    found = status[0]
    in_range = abs(found.mtime) < _MOST_SECONDS and abs(found.ctime) < _MOST_SECONDS
    return bool(in_range and found.mask & _WANTED == _WANTED)


@inline_routine
def _note(file: Any, found: Any) -> None:
    file.inode, file.size, file.mode = found.inode, found.size, found.mode
    file.mtime_ns = found.mtime * _SECOND + found.mtime_ns
    file.ctime_ns = found.ctime * _SECOND + found.ctime_ns


@inline_routine
def _has_version(file: Any, found: Any) -> bool:
    return bool(
        (file.inode == found.inode)
        & (file.size == found.size)
        & (file.mtime_ns == found.mtime * _SECOND + found.mtime_ns)
        & (file.ctime_ns == found.ctime * _SECOND + found.ctime_ns)
    )


@inline_routine
def _set_time(fd: int, time_ns: int, times: Indexes) -> bool:
    times[0] = times[2] = time_ns // _SECOND
    times[1] = times[3] = time_ns % _SECOND
    return bool(libc.futimens((fd, _address(times))) == 0)


@inline_routine
def _holds(fd: int, expected: Bytes, start: int, size: int, chunk: Bytes) -> bool:
    offset = difference = 0
    while offset < size:
        length = min(size - offset, len(chunk))
        if libc.pread((fd, _address(chunk), length, offset)) != length:
            return False
        for at in range(length):
            difference |= chunk[np.uint64(at)] ^ expected[np.uint64(start + offset + at)]
        offset += length
    return difference == 0


@kernel
def run(
    steps: Bytes,
    files: Any,
    names: Bytes,
    data: Bytes,
    origin: int,
    target_path: Bytes,
    places: Any,
    status: Any,
    times: Indexes,
    chunk: Bytes,
) -> int:
    """Returns how many files went through all the steps.

    `data` begins at `origin`, as the files count their `start`. `names` ends in a zero.
    """
    place, found = places[0], status[0]
    no_name = _address(names) + len(names) - 1
    for number in range(len(files)):
        file, fd, good = files[number], -1, True
        name, start = _address(names) + file.name, file.start - origin
        fits = 0 <= start <= len(data) and 0 <= file.size <= len(data) - start
        for step in steps:
            if step == Step.OPEN or step == Step.CREATE:
                flags = OPEN_FLAGS if step == Step.OPEN else CREATE_FLAGS
                fd = libc.openat((place.directory, name, flags, file.mode & PERMISSIONS))
                good = fd >= 0
            elif step == Step.WRITE:
                good = fits and libc.pwrite((fd, _address(data) + start, file.size, 0)) == file.size
            elif step == Step.READ:
                good = fits and libc.pread((fd, _address(data) + start, file.size, 0)) == file.size
            elif step == Step.COMPARE:
                good = fits and _holds(fd, data, start, file.size, chunk)
            elif step == Step.STAMP:
                good = _set_time(fd, file.mtime_ns, times)
                good = good and _look(fd, no_name, _EMPTY_PATH, status)
                if good and found.mode & PERMISSIONS != file.mode:  # the umask has taken bits
                    good = libc.fchmod((fd, file.mode)) == 0
                    good = good and _look(fd, no_name, _EMPTY_PATH, status)
                good = good and found.size == file.size
                _note(file, found)
            elif step == Step.LOOK:
                good = _look(place.directory, name, _NO_FOLLOW, status)
                _note(file, found)
            elif step == Step.EXPECT_OPEN:
                good = _look(fd, no_name, _EMPTY_PATH, status) and _has_version(file, found)
            elif step == Step.EXPECT_NAMED:
                good = _look(place.directory, name, _NO_FOLLOW, status)
                good = good and _has_version(file, found)
            elif step == Step.EXPECT_TARGET:
                good = _look(WORKING_DIRECTORY, _address(target_path), 0, status)
                device = np.uint64(found.major) << np.uint64(32) | np.uint64(found.minor)
                good = good and found.inode == place.inode and device == place.device
            else:
                to = _address(names) + file.new_name
                good = libc.renameat2((place.directory, name, place.target, to, _NO_REPLACE)) == 0
            if not good:
                break
        if (fd >= 0 and libc.close((fd,)) != 0) or not good:
            return number
    return len(files)
