"""A batch takes many small files through the same system calls, for as long as nothing is amiss.

A batch is only ever a short cut. Where it stops, the caller treats that file as it would a lone
one, and so finds out what the matter is. Where the kernel cannot run there are no batches at all,
so callers first ask `Resources.runner_for`.
"""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, TypeAlias

import numpy as np

from fecd.cores import usable_cores
from fecd.kernels import file_calls
from fecd.kernels.arrays import Bytes
from fecd.kernels.file_calls import FILE, PLACES, VERSION, WORKING_DIRECTORY, Step
from fecd.threads import in_parallel

__all__ = ["KERNEL", "BatchJob", "BatchRunner", "FileBatch", "Step", "Target", "warm_up"]

_MOST_SHARES = min(usable_cores(), 4)
"""`run_all` divides a batch among this many threads at most."""
_LEAST_SHARE = 256
"""A thread gets at least this many files. Fewer take less time than waking it does."""
_NO_DATA = memoryview(bytearray())


class Target(NamedTuple):
    """A target is an open directory that files are renamed into."""

    path: bytes
    fd: int
    status: os.stat_result


class BatchJob(NamedTuple):
    """A job holds all that a runner needs to take some files through their steps."""

    steps: Sequence[Step]
    files: np.ndarray
    """Each file has a row of the type `FILE`, which the steps read and update."""
    names: Bytes
    """The rows point into these names, each of which ends in a zero."""
    directory: int | None
    """Names are relative to this directory, or with None to the working directory."""
    data: memoryview
    origin: int
    """`data` begins at this offset, as the files count their `start`."""
    target: Target | None


BatchRunner: TypeAlias = Callable[[BatchJob], int]
"""A runner stops at the first file where a step fails, and returns how many came before it."""


class FileBatch:
    """A batch is a table of files. Fill in the columns of `files` that the steps need."""

    def __init__(
        self, runner: BatchRunner, names: Sequence[bytes], new_names: Sequence[bytes] = ()
    ) -> None:
        self._runner = runner
        self._names = _c_string(b"\0".join([*names, *new_names]))
        starts = np.concatenate(([0], np.flatnonzero(self._names == 0) + 1))
        if len(starts) != max(len(names) + len(new_names), 1) + 1:
            raise ValueError("embedded null byte")
        self.files = np.zeros(len(names), FILE)
        self.files["name"] = starts[: len(names)]
        if new_names:
            self.files["new_name"] = starts[len(names) : -1]

    def expect(self, versions: Sequence[tuple[int, int, int, int]]) -> None:
        """Sets the versions that the files must have. If a time is beyond 64 bits, none matches."""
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
        """Returns the index of the first file that did not get through the steps, or else `stop`.

        The keywords are described in `BatchJob`. `data` must be writable.
        """
        job = BatchJob(steps, self.files[first:stop], self._names, directory, data, origin, target)
        return first + self._runner(job)

    def run_all(self, steps: Sequence[Step], helpers: Executor) -> list[int]:
        """Tries every file, in any order, and returns the indexes of those that failed a step."""
        count = len(self.files)
        share = max(-(-count // _MOST_SHARES), _LEAST_SHARE)
        shares = [range(count)[first : first + share] for first in range(0, count, share)]
        failed = in_parallel(helpers, functools.partial(self._run_past_failures, steps), shares)
        return [at for some in failed for at in some]

    def _run_past_failures(self, steps: Sequence[Step], share: range) -> list[int]:
        failed = []
        first = share.start
        while (at := self.run(steps, first, share.stop)) < share.stop:
            failed.append(at)
            first = at + 1
        return failed


def _run_in_kernel(job: BatchJob) -> int:
    places = np.zeros(1, PLACES)
    places["directory"] = WORKING_DIRECTORY if job.directory is None else job.directory
    places["target"] = -1
    if target := job.target:
        places["target"] = target.fd
        places["device"] = file_calls.device_number(target.status.st_dev)
        places["inode"] = target.status.st_ino
    status, times, chunk = file_calls.new_scratch()
    return file_calls.run(
        np.array(job.steps, np.uint8),
        job.files,
        job.names,
        np.frombuffer(job.data, np.uint8),
        job.origin,
        _c_string(target.path if target else b""),
        places,
        status,
        times,
        chunk,
    )


def _c_string(text: bytes) -> Bytes:
    return np.frombuffer(bytearray(text + b"\0"), np.uint8)


def _kernel_can_run() -> bool:
    needed = ("statx", "renameat2")
    return sys.platform == "linux" and all(hasattr(ctypes.CDLL(None), name) for name in needed)


KERNEL: BatchRunner | None = _run_in_kernel if _kernel_can_run() else None
"""This is the product's runner. It is None on a system that lacks the calls that it makes."""


def warm_up() -> None:
    if KERNEL:
        FileBatch(KERNEL, []).run([])
