"""This module reads a part that has all its blocks, and checks each block as it is read."""

import contextlib
import itertools
import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor

import numpy as np

from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.resources import Resources
from fecd.storage.staging.part_file import PartFile
from fecd.wire.block import DIGEST_SIZE
from fecd.wire.header import Malformed
from fecd.wire.manifest import EntryType, unpack_manifest

_SYNC_WAIT = 0.005
"""A slow sync is waited for this many seconds at a time, so that new blocks are stored between."""
_NOTHING_READ = -1, b""


class WholePart:
    """A whole part gives only bytes that have just proved to be those of their digest.

    Its methods raise StoredDataChanged if the disk does not have what was stored.
    """

    def __init__(self, file: PartFile, resources: Resources) -> None:
        self.file = file
        self.part = file.part
        self.resources = resources
        self.last_block, self.digests, self.has_borrowed = file.digests()
        self.size = self.part.size - self.part.manifest_size
        """The part's files have this many packed bytes, and the manifest follows them."""
        self._last_read = _NOTHING_READ
        """The latest block is kept with its index, since the next small file may lie in it too."""
        file.manifest = b"".join(self.read(self.size, self.part.manifest_size))
        self._last_read = _NOTHING_READ
        self.entries = unpack_manifest(file.manifest)
        if sum(entry.packed_size for entry in self.entries) != self.size:
            raise Malformed("its manifest does not match its size")

    @property
    def becomes_its_file(self) -> bool:
        """Says whether the part is delivered by cutting off its manifest, and not by copying."""
        return [(entry.type, entry.holes) for entry in self.entries] == [(EntryType.FILE, None)]

    def read(self, offset: int, size: int) -> Iterator[memoryview]:
        end = offset + size
        while offset < end:
            index, within = divmod(offset, self.part.block_size)
            if index != self._last_read[0]:
                self._last_read = index, self._block(self.file.descriptors().data, index)
            piece = memoryview(self._last_read[1])[within : within + end - offset]
            offset += len(piece)
            yield piece

    def _block(self, data: int, index: int) -> bytes:
        block = self.file.read(data, self.part.first + index)
        if not self._passes(index, block):
            raise StoredDataChanged
        return block

    def _passes(self, index: int, block: bytes | memoryview) -> bool:
        digest = self.digests[index * DIGEST_SIZE : (index + 1) * DIGEST_SIZE]
        return self.file.checked.passes(block, digest)

    def sync_and_check(self, data: int) -> Generator[int, None, None]:
        """Checks every block while the disk writes them out. Yields the bytes done in each step."""
        blocks = range(len(self.part.generations))
        share = -(-self.resources.limits.reader_share // self.part.block_size)
        if len(blocks) <= share:
            disk.sync(data)
            self._check(data, blocks)
            yield self.size
        else:
            shares = [blocks[first : first + share] for first in blocks[::share]]
            with contextlib.closing(self._check_in_threads(data, shares)) as checking:
                yield from _sync_in_thread(data, self.resources, checking)

    def _check_in_threads(self, data: int, shares: list[range]) -> Generator[int, None, None]:
        """Each reader has a share in hand and one waiting, so none rests while this yields."""
        limits, threads = self.resources.limits, self.resources.threads
        pool = _pool(self.resources)
        begun = (pool.submit(self._check, data, share) for share in shares)
        checks = deque(itertools.islice(begun, 2 * limits.readers))
        try:
            while checks:
                threads.wait([checks[0]])
                checks.popleft().result()
                checks.extend(itertools.islice(begun, 1))
                yield limits.reader_share
        finally:
            threads.wait(checks)  # the threads use the descriptor

    def _check(self, data: int, blocks: range) -> None:
        # One buffer serves all the blocks, since a new one for each would cost a fault a page.
        buffer = np.empty(min(self.part.block_size, self.part.size), np.uint8).data
        for index in blocks:
            offset, length = self.part.span(self.part.first + index)
            whole = os.preadv(data, [block := buffer[:length]], offset) == length
            if not (whole and self._passes(index, block)):
                self._block(data, index)  # its end may be a manifest that has been cut off


def sync_in_steps(fd: int, size: int, resources: Resources) -> Generator[int, None, None]:
    """Syncs a file of this size. If that may take long, it yields so that blocks can be stored."""
    if size <= resources.limits.reader_share:
        disk.sync(fd)
    else:
        yield from _sync_in_thread(fd, resources)


def _sync_in_thread(
    fd: int, resources: Resources, meanwhile: Iterable[int] = ()
) -> Generator[int, None, None]:
    syncing = _pool(resources).submit(disk.sync, fd)
    try:
        yield from meanwhile
        while not resources.threads.wait([syncing], timeout=_SYNC_WAIT):
            yield resources.limits.reader_share * resources.limits.readers
    finally:
        resources.threads.wait([syncing])  # the thread uses the descriptor
    syncing.result()


def _pool(resources: Resources) -> Executor:
    """Returns a pool with a thread for each reader, and one for the sync."""
    return resources.threads.pool("check", resources.limits.readers + 1)
