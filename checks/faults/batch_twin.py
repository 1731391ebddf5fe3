"""This is the small-file kernel again, as calls of `os`, which the simulation can intercept.

tests/storage/fs/test_batch_twin.py holds it to the kernel's results.
"""

import os

import numpy as np

from fecd.kernels.file_calls import CREATE_FLAGS, OPEN_FLAGS, PERMISSIONS, VERSION
from fecd.storage.fs.batch import BatchJob, Step
from fecd.storage.fs.version import Version

_MOST_SECONDS = 2**63 // 10**9 - 1
"""The kernel stops at a file with a time this far from 1970, which might not fit 64 bits."""


def run_with_os(job: BatchJob) -> int:
    """Returns how many files went through all the steps."""
    for number, row in enumerate(job.files):
        if not _File(job, row).take_all_steps():
            return number
    return len(job.files)


def _version(status: os.stat_result) -> Version:
    version = Version.of(status)
    if max(abs(version.mtime_ns // 10**9), abs(version.ctime_ns // 10**9)) >= _MOST_SECONDS:
        raise OverflowError
    return version


class _File:
    """This is one file of a job, on its way through the steps."""

    def __init__(self, job: BatchJob, row: np.void) -> None:
        self._job = job
        self._row = row
        self._name = self._name_in("name")
        self._fd = -1

    def take_all_steps(self) -> bool:
        try:
            try:
                return all(map(self._take, self._job.steps))
            finally:
                if self._fd >= 0:
                    os.close(self._fd)
        except (OSError, OverflowError):
            return False

    def _take(self, step: Step) -> bool:
        size = int(self._row["size"])
        start = int(self._row["start"]) - self._job.origin
        data = self._job.data[start : start + size]
        fits = 0 <= start <= len(self._job.data) and len(data) == size
        match step:
            case Step.LOOK:
                self._record(self._status_by_name())
            case Step.OPEN | Step.CREATE:
                flags = OPEN_FLAGS if step == Step.OPEN else CREATE_FLAGS
                mode = int(self._row["mode"]) & PERMISSIONS
                self._fd = os.open(self._name, flags, mode, dir_fd=self._job.directory)
            case Step.WRITE:
                return fits and os.pwrite(self._fd, data, 0) == size
            case Step.STAMP:
                return self._stamp() == size
            case Step.READ:
                return fits and os.preadv(self._fd, [data], 0) == size
            case Step.COMPARE:
                return fits and os.pread(self._fd, size, 0) == bytes(data)
            case Step.EXPECT_OPEN:
                return self._has_version(os.fstat(self._fd))
            case Step.EXPECT_NAMED:
                return self._has_version(self._status_by_name())
            case Step.EXPECT_TARGET:
                assert self._job.target is not None
                return os.path.samestat(self._job.target.status, os.stat(self._job.target.path))
            case Step.RENAME:
                return self._rename()
        return True

    def _name_in(self, field: str) -> bytes:
        return self._job.names[self._row[field] :].tobytes().partition(b"\0")[0]

    def _status_by_name(self) -> os.stat_result:
        return os.stat(self._name, dir_fd=self._job.directory, follow_symlinks=False)

    def _record(self, status: os.stat_result) -> None:
        for field, value in zip(VERSION, _version(status), strict=True):
            self._row[field] = value
        self._row["mode"] = status.st_mode

    def _has_version(self, status: os.stat_result) -> bool:
        return _version(status) == tuple(int(self._row[field]) for field in VERSION)

    def _stamp(self) -> int:
        mode = int(self._row["mode"])
        time_ns = int(self._row["mtime_ns"])
        os.utime(self._fd, ns=(time_ns, time_ns))
        if (status := os.fstat(self._fd)).st_mode & PERMISSIONS != mode:
            os.fchmod(self._fd, mode)
            status = os.fstat(self._fd)
        self._record(status)
        return status.st_size

    def _rename(self) -> bool:
        assert self._job.target is not None
        new_name = self._name_in("new_name")
        target = self._job.target.fd
        try:
            os.stat(new_name, dir_fd=target, follow_symlinks=False)
        except FileNotFoundError:
            os.rename(self._name, new_name, src_dir_fd=self._job.directory, dst_dir_fd=target)
            return True
        return False
