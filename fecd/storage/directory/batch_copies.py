"""This module stages a part's small files as one batch, while the store goes on with other work.

One thread writes the copies and reads them back, and another syncs them. So while one part
gets its names, later ones are synced and copied. Each part has a directory of its own for that,
since the kernel lets only one thread at a time change a directory.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Collection, Generator, Iterable
from concurrent.futures import Future
from typing import Self, TypeAlias

import numpy as np

from fecd.storage.directory.tree import StagedFile
from fecd.storage.fs import disk
from fecd.storage.fs.batch import BatchRunner, FileBatch, Step
from fecd.storage.fs.version import Version
from fecd.storage.staging.whole_part import WholePart
from fecd.threads import Threads
from fecd.wire.block import digest_of
from fecd.wire.manifest import EntryType

MOST_BYTES = 8 << 20
"""A batch reads its whole part, of up to this many bytes. Parts of small files are smaller."""

_STEPS = Step.CREATE, Step.WRITE, Step.STAMP, Step.COMPARE
_NAME = b"%032d"
"""Copies have long names, since ext4 searches a block of a directory entry by entry."""
_WAIT = 0.002
"""The threads are waited for this many seconds at a time, so that blocks are stored between."""
_WAIT_COST = 1 << 30
"""Each such wait counts for this many bytes of work, which is enough to end the store's step."""
_Work: TypeAlias = Callable[[memoryview], int]
"""The work of a batch is lent a buffer of `MOST_BYTES`, and returns how many files it wrote."""


class Copier:
    """A copier runs one file system's batches in order. A sync serves all that ended before it."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._begun = self._ended = self._durable = 0
        """These count batches, and each is written by one thread only."""
        self._buffer = np.empty(MOST_BYTES, np.uint8).data

    def submit(self, work: _Work, directory: int) -> tuple[Future[int], Future[None]]:
        """Returns the futures of the work and of its sync, for which the directory must stay open.

        A sync reports the errors since its descriptor was opened. That of the earliest batch was
        open before any of the later ones wrote.
        """
        self._begun += 1
        copied = self._threads.pool("copy").submit(self._copy, work, self._begun)
        return copied, self._threads.pool("sync").submit(self._sync, copied, self._begun, directory)

    def _copy(self, work: _Work, number: int) -> int:
        written = work(self._buffer)
        self._ended = number
        return written

    def _sync(self, copied: Future[int], number: int, directory: int) -> None:
        if copied.result() and number > self._durable:
            ended = self._ended
            disk.sync_file_system(directory)
            self._durable = ended


class BatchCopies:
    """These are the copies of one part's small files, from their start until they are handed over.

    Close them whatever has happened, which removes those that were not handed over.
    """

    def __init__(
        self, whole: WholePart, numbers: list[int], runner: BatchRunner, copier: Copier
    ) -> None:
        self.whole = whole
        self._numbers = numbers
        """The files have these indexes in the manifest."""
        entries = [whole.entries[number] for number in numbers]
        starts = [0, *itertools.accumulate([entry.size for entry in whole.entries])]
        self._names = [_NAME % number for number in numbers]
        path = whole.file.copies_path
        self._batch = FileBatch(runner, self._names)
        files = self._batch.files
        files["start"] = [starts[number] for number in numbers]
        _, files["mode"], files["mtime_ns"], files["size"], *_ = zip(*entries, strict=True)
        self._handed_over: Collection[int] = ()
        with contextlib.ExitStack() as opened:
            self._data = os.dup(whole.file.descriptors().data)
            opened.callback(os.close, self._data)
            disk.remove_directory(path)  # of an earlier attempt
            os.mkdir(path, 0o700)
            self._directory = opened.enter_context(disk.opened(path, disk.DIRECTORY))
            self._copied, self._synced = copier.submit(self._copy, self._directory)
            self._opened = opened.pop_all()
        self._opened.callback(self._remove_others)

    def _copy(self, buffer: memoryview) -> int:
        """Writes the copies and returns their count, which is zero if a block fails its digest."""
        part = self.whole.part
        data = buffer[: part.size]
        try:
            if os.preadv(self._data, [data], 0) != part.size:
                return 0
        except OSError:
            return 0
        blocks = (data[at : at + part.block_size] for at in range(0, part.size, part.block_size))
        if b"".join(map(digest_of, blocks)) != self.whole.digests:
            return 0
        return self._batch.run(_STEPS, directory=self._directory, data=data)

    @classmethod
    def begin(cls, whole: WholePart, numbers: Iterable[int], copier: Copier) -> Self | None:
        """Starts to copy the files at these indexes, or returns None if each is to go alone."""
        entries = whole.entries
        plain = EntryType.FILE
        files = [n for n in numbers if entries[n].type == plain and not entries[n].holes]
        if whole.part.size > MOST_BYTES or len(files) < 2:
            return None
        if not disk.better_synced_at_once(whole.file.descriptors().data, len(files)):
            return None
        if (runner := whole.resources.runner_for(len(files))) is None:
            return None
        try:
            return cls(whole, files, runner, copier)
        except FileNotFoundError:
            raise disk.StoredDataChanged from None
        except OSError:
            return None

    def hand_over(self, wanted: Collection[int]) -> Generator[int, None, dict[int, StagedFile]]:
        """Waits for the copies, and returns the wanted ones that are checked and durable.

        Raises OSError if their sync failed.
        """
        while not self.whole.resources.threads.wait([self._synced], timeout=_WAIT):
            yield _WAIT_COST
        self._synced.result()
        entries = self.whole.entries
        prefix = os.fsencode(self.whole.file.copies_path) + b"/"
        new = tuple.__new__  # This is twice as quick as the classes' own constructors.
        versions = self._batch.versions()[: self._copied.result()]
        staged = {
            number: new(StagedFile, (prefix + name, entries[number], new(Version, version), None))
            for number, name, version in zip(self._numbers, self._names, versions, strict=False)
            if number in wanted
        }
        self._handed_over = staged.keys()
        self.close()
        return staged

    def close(self) -> None:
        self.whole.resources.threads.wait([self._synced])  # the threads use the descriptors
        self._opened.close()

    def _remove_others(self) -> None:
        """Removes the copies that were not handed over, with the one at which the batch stopped."""
        if len(self._handed_over) == len(self._numbers):
            return
        begun = self._numbers[: self._copied.result() + 1]
        for number, name in zip(begun, self._names, strict=False):
            if number not in self._handed_over:
                with contextlib.suppress(OSError):
                    os.unlink(name, dir_fd=self._directory)
        with contextlib.suppress(OSError):
            os.rmdir(self.whole.file.copies_path)
