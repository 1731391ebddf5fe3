"""Many small files that go through the same steps, each as far as nothing is amiss.

A batch is only ever a short cut. Where it stops, the caller treats that file as it would a lone
one, and so finds out what the matter is.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fecd.cores import usable_cores
from fecd.kernels import file_calls
from fecd.kernels.file_calls import (
    CREATE_FLAGS,
    FILE,
    OPEN_FLAGS,
    PERMISSIONS,
    PLACES,
    VERSION,
    WORKING_DIRECTORY,
    Step,
)
from fecd.storage.fs.threads import in_parallel

__all__ = ["Batch", "Step", "Target", "is_worthwhile", "warm_up"]

_FEW = 8
"""Up to this many files take less time than a batch takes to set up."""
_THREADS = min(usable_cores(), 4)
_LEAST_SHARE = 256
"""Files. Fewer take less time than waking a thread for them does."""
_NO_DATA = memoryview(bytearray())


class Target(NamedTuple):
    """An open directory that files are renamed into."""

    path: bytes
    fd: int
    status: os.stat_result


def is_worthwhile(files: int) -> bool:
    return files > _FEW


class Batch:
    """Fill in the columns of `files` that the steps need."""

    def __init__(self, names: Sequence[bytes], new_names: Sequence[bytes] = ()) -> None:
        self._names, self._new_names = names, new_names
        self._joined = _string(b"\0".join([*names, *new_names]))
        starts = np.concatenate(([0], np.flatnonzero(self._joined == 0) + 1))
        if len(starts) != max(len(names) + len(new_names), 1) + 1:
            raise ValueError("embedded null byte")
        self.files = np.zeros(len(names), FILE)
        self.files["name"] = starts[: len(names)]
        if new_names:
            self.files["new_name"] = starts[len(names) : -1]

    def expect(self, versions: list[tuple[int, int, int, int]]) -> None:
        """If a time is beyond 64 bits, no file will have its version."""
        try:
            self.files[VERSION] = versions
        except OverflowError:
            self.files["size"] = -1

    def versions(self) -> list[tuple[int, int, int, int]]:
        return self.files[VERSION].tolist()  # type: ignore[return-value]

    def run(
        self,
        steps: Sequence[Step],
        first: int = 0,
        stop: int | None = None,
        *,
        directory: int | None = None,
        data: memoryview = _NO_DATA,
        origin: int = 0,
        target: Target | None = None,
    ) -> int:
        """Returns the place of the first file that did not get through, or else `stop`.

        `data` is writable, and begins at `origin`, as the files count their `start`.
        """
        stop = len(self.files) if stop is None else stop
        if not _is_compiled():
            for at in range(first, stop):
                if not self._run_one(steps, at, directory, data, origin, target):
                    return at
            return stop
        places = np.zeros(1, PLACES)
        source = WORKING_DIRECTORY if directory is None else directory
        places[0] = (source, *(_identify(target) if target else (-1, 0, 0)))
        what = np.array(steps, np.uint8), self.files[first:stop], self._joined
        where = np.frombuffer(data, np.uint8), origin, _string(target.path if target else b"")
        return first + file_calls.run(*what, *where, places, *file_calls.new_scratch())

    def run_all(self, steps: Sequence[Step]) -> list[int]:
        """In any order, on several cores. Returns the places of those that did not get through."""
        count = len(self.files)
        share = max(-(-count // _THREADS), _LEAST_SHARE)
        shares = [range(count)[first : first + share] for first in range(0, count, share)]
        failed = in_parallel(functools.partial(self._run_past, steps), shares)
        return [at for some in failed for at in some]

    def _run_past(self, steps: Sequence[Step], share: range) -> list[int]:
        failed, first = [], share.start
        while (at := self.run(steps, first, share.stop)) < share.stop:
            failed.append(at)
            first = at + 1
        return failed

    def _run_one(
        self,
        steps: Sequence[Step],
        at: int,
        directory: int | None,
        data: memoryview,
        origin: int,
        target: Target | None,
    ) -> bool:
        new_name = self._new_names[at] if self._new_names else b""
        start = int(self.files["start"][at]) - origin
        own = data[start : start + int(self.files["size"][at])]
        file = _File(self.files[at], directory, self._names[at], own, target, new_name)
        try:
            try:
                return all(map(file.take, steps))
            finally:
                file.close()
        except (OSError, OverflowError):
            return False


class _File:
    """The steps as calls of `os`, for systems other than Linux."""

    def __init__(
        self,
        row: np.void,
        directory: int | None,
        name: bytes,
        data: memoryview,
        target: Target | None,
        new_name: bytes,
    ) -> None:
        self._row, self._directory, self._name, self._data = row, directory, name, data
        self._target, self._new_name, self._fd = target, new_name, -1

    def take(self, step: Step) -> bool:
        fd, data, size = self._fd, self._data, int(self._row["size"])
        match step:
            case Step.LOOK:
                self._note(self._named())
            case Step.OPEN | Step.CREATE:
                flags = OPEN_FLAGS if step == Step.OPEN else CREATE_FLAGS
                mode = int(self._row["mode"]) & PERMISSIONS
                self._fd = os.open(self._name, flags, mode, dir_fd=self._directory)
            case Step.WRITE:
                return os.pwrite(fd, data, 0) == size
            case Step.STAMP:
                return self._stamp() == size
            case Step.READ:
                return os.preadv(fd, [data], 0) == size
            case Step.COMPARE:
                return os.pread(fd, size, 0) == bytes(data)
            case Step.EXPECT_OPEN:
                return self._has_version(os.fstat(fd))
            case Step.EXPECT_NAMED:
                return self._has_version(self._named())
            case Step.EXPECT_TARGET:
                assert self._target is not None
                return os.path.samestat(self._target.status, os.stat(self._target.path))
            case Step.RENAME:
                return self._rename()
        return True

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)

    def _named(self) -> os.stat_result:
        return os.stat(self._name, dir_fd=self._directory, follow_symlinks=False)

    def _note(self, status: os.stat_result) -> None:
        for field, value in zip(VERSION, _version(status), strict=True):
            self._row[field] = value
        self._row["mode"] = status.st_mode

    def _has_version(self, status: os.stat_result) -> bool:
        return _version(status) == tuple(int(self._row[field]) for field in VERSION)

    def _stamp(self) -> int:
        mode, time_ns = int(self._row["mode"]), int(self._row["mtime_ns"])
        os.utime(self._fd, ns=(time_ns, time_ns))
        if (status := os.fstat(self._fd)).st_mode & PERMISSIONS != mode:
            os.fchmod(self._fd, mode)
            status = os.fstat(self._fd)
        self._note(status)
        return status.st_size

    def _rename(self) -> bool:
        assert self._target is not None
        name, into = self._new_name, self._target.fd
        try:
            os.stat(name, dir_fd=into, follow_symlinks=False)
        except FileNotFoundError:
            os.rename(self._name, name, src_dir_fd=self._directory, dst_dir_fd=into)
            return True
        return False


def _version(status: os.stat_result) -> tuple[int, int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _identify(target: Target) -> tuple[int, int, int]:
    return target.fd, file_calls.device_number(target.status.st_dev), target.status.st_ino


def _string(text: bytes) -> np.ndarray:
    return np.frombuffer(bytearray(text + b"\0"), np.uint8)


@functools.cache
def _is_compiled() -> bool:
    needed = ("statx", "renameat2")
    return sys.platform == "linux" and all(hasattr(ctypes.CDLL(None), name) for name in needed)


def warm_up() -> None:
    Batch([]).run([])
