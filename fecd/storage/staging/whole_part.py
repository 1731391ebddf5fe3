"""Reads a part that has all its blocks. Every byte that it gives has just passed its digest."""

import os
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future

import numpy as np

from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.resources import Resources
from fecd.storage.staging.part_file import PartFile
from fecd.wire.block import DIGEST_SIZE, digest_of
from fecd.wire.header import Malformed
from fecd.wire.manifest import EntryType, unpack_manifest

_SYNC_WAIT = 0.005
"""Seconds to wait for a slow disk before new blocks get their turn."""


class WholePart:
    """Its methods raise Harmed if the disk no longer has what was stored."""

    def __init__(self, file: PartFile, resources: Resources) -> None:
        self.resources = resources
        self.file, self.part = file, file.part
        self.last_block, self.digests, self.has_borrowed = file.digests()
        self.size = self.part.size - self.part.manifest_size
        self._last_read = -1, b""
        file.manifest = b"".join(self.read(self.size, self.part.manifest_size))
        self.entries = unpack_manifest(file.manifest)
        self.rest()
        if sum(entry.packed_size for entry in self.entries) != self.size:
            raise Malformed("its manifest does not match its size")

    @property
    def becomes_its_file(self) -> bool:
        """Whether it is delivered by cutting off its manifest, and not by copying."""
        return [(entry.type, entry.holes) for entry in self.entries] == [(EntryType.FILE, None)]

    def read(self, offset: int, size: int) -> Iterator[memoryview]:
        end = offset + size
        while offset < end:
            number, within = divmod(offset, self.part.block_size)
            if number != self._last_read[0]:
                self._last_read = number, self._block(self.file.descriptors().data, number)
            piece = memoryview(self._last_read[1])[within : within + end - offset]
            offset += len(piece)
            yield piece

    def rest(self) -> None:
        """Let go of the block that `read` keeps for the next small file."""
        self._last_read = -1, b""

    def _block(self, data: int, number: int) -> bytes:
        block = self.file.read(data, self.part.first + number)
        if not self._passes(number, block):
            raise StoredDataChanged
        return block

    def _passes(self, number: int, block: bytes | memoryview) -> bool:
        return digest_of(block) == self.digests[number * DIGEST_SIZE : (number + 1) * DIGEST_SIZE]

    def sync_and_check(self, data: int) -> Generator[int, None, None]:
        """Check every block while the disk writes them out. Yields the bytes done in each step."""
        limits, threads = self.resources.limits, self.resources.threads
        blocks = range(len(self.part.generations))
        share = -(-limits.reader_share // self.part.block_size)
        if len(blocks) <= share:
            disk.sync(data)
            self._check(data, blocks)
            yield self.size
            return
        pool = _pool(self.resources)
        syncing = pool.submit(disk.sync, data)
        checks: list[Future[None]] = []
        try:
            for first in range(0, len(blocks), share * limits.readers):
                starts = range(first, first + share * limits.readers, share)
                checks = [pool.submit(self._check, data, blocks[n:][:share]) for n in starts]
                for check in checks:
                    check.result()
                yield limits.reader_share * limits.readers
            while not threads.wait([syncing], timeout=_SYNC_WAIT):
                yield limits.reader_share * limits.readers
        finally:
            threads.wait([syncing, *checks])  # they use the descriptor
        syncing.result()

    def _check(self, data: int, blocks: range) -> None:
        """One buffer serves them all, since a new one for each would cost a fault a page."""
        buffer = np.empty(min(self.part.block_size, self.part.size), np.uint8).data
        for number in blocks:
            offset, length = self.part.span(self.part.first + number)
            whole = os.preadv(data, [block := buffer[:length]], offset) == length
            if not (whole and self._passes(number, block)):
                self._block(data, number)  # its end may be a manifest that has been cut off


def sync_in_steps(fd: int, size: int, resources: Resources) -> Generator[int, None, None]:
    """Sync a file of this size, and let new blocks have their turn if that may take long."""
    limits, threads = resources.limits, resources.threads
    if size <= limits.reader_share:
        disk.sync(fd)
        return
    syncing = _pool(resources).submit(disk.sync, fd)
    try:
        while not threads.wait([syncing], timeout=_SYNC_WAIT):
            yield limits.reader_share * limits.readers
    finally:
        threads.wait([syncing])  # it uses the descriptor
    syncing.result()


def _pool(resources: Resources) -> Executor:
    return resources.threads.pool("check", resources.limits.readers + 1)
