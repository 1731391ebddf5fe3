"""This module begins the copies of small files while their parts still wait for delivery.

That only saves time. Its errors are ignored, since the delivery will meet them for itself.
"""

import contextlib
from collections.abc import Iterator

from fecd.storage.directory.batch_copies import MOST_BYTES, BatchCopies, Copier
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.resources import Resources
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.whole_part import WholePart
from fecd.wire.header import Malformed


class CopyPrefetcher:
    """A prefetcher copies a few parts ahead, in the order in which they were queued."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._copier = Copier(resources.threads)
        self._waiting: dict[PartFile, None] = {}
        self._begun: dict[PartFile, BatchCopies] = {}
        self._barred: set[bytes] = set()
        """These contents are not copied ahead any more, since their copies had to give way."""

    def add(self, file: PartFile) -> None:
        manifests = self._resources.limits.prefetched_manifests
        suits = file.part.size <= MOST_BYTES and file.part.manifest_size in manifests
        if suits and file.content not in self._barred and file not in self._begun:
            self._waiting[file] = None
            self._advance()

    def _advance(self) -> None:
        while self._waiting and len(self._begun) < self._resources.limits.prefetched_parts:
            del self._waiting[file := next(iter(self._waiting))]
            with contextlib.suppress(OSError, StoredDataChanged, Malformed):
                whole = WholePart(file, self._resources)
                if copies := BatchCopies.begin(whole, range(len(whole.entries)), self._copier):
                    self._begun[file] = copies

    @contextlib.contextmanager
    def taken(self, file: PartFile) -> Iterator[BatchCopies | None]:
        """Lends a part's copies, if any were begun, to its delivery, and closes them afterwards."""
        self._waiting.pop(file, None)
        copies = self._begun.pop(file, None)
        try:
            self._advance()
            yield copies
        finally:
            if copies:
                copies.close()

    def drop(self, file: PartFile) -> None:
        self._waiting.pop(file, None)
        if copies := self._begun.pop(file, None):
            copies.close()

    def forget(self, content: bytes) -> None:
        """Drops all the parts of a content that is being closed."""
        self._barred.discard(content)
        for file in [file for file in (*self._waiting, *self._begun) if file.content == content]:
            self.drop(file)

    def give_way(self) -> bool:
        """Drops all copies, since room or descriptors are short. Says whether there were any."""
        freed = bool(self._begun)
        for file in [*self._waiting, *self._begun]:
            self._barred.add(file.content)
            self.drop(file)
        return freed
