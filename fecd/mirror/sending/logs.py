"""A log may never come to rest, so a watcher mirrors the start of it, which has.

A *log* is a file that only grows, and slowly. Its first bytes are listed once two readings, some
seconds apart, have found them the same. A database also changes within, and a copy that is half
done grows fast, so neither is listed before it rests.
"""

from collections.abc import Callable

from fecd.mirror.index import IndexRecord
from fecd.storage.fs.version import Version
from fecd.storage.source.scan import Item

_REST = 5.0
"""A log is read at most once in this many seconds, since each reading makes a version."""
_BYTES_PER_REST = 10e6
"""A larger one waits a second for each this many bytes, since both ends go through all of it."""
_FASTEST_GROWTH = 1e6
"""A log gains at most this many bytes a second. Even a copy over a LAN gains ten times as many."""


class GrowingFile:
    """This follows one file that keeps changing, for as long as it may be a log."""

    def __init__(self, item: Item, now: float) -> None:
        self._item, self._read_at = item, now
        self._digest: bytes | None = None
        """The file had this digest when it was as `_item` says, if it was read then."""
        self.listed: tuple[IndexRecord, Version] | None = None
        """This describes the file as it was some seconds ago. It still starts with those bytes."""

    def follow(self, item: Item, now: float, digest_of_first: Callable[[int], bytes]) -> None:
        """Takes the file as it is now, and reads it if that is due."""
        before, seconds = self._item, now - self._read_at
        growth = item.entry.size - before.entry.size
        same_file = item.version.inode == before.version.inode and growth >= 0
        if same_file and seconds < max(_REST, item.entry.size / _BYTES_PER_REST):
            return
        digest, self._digest, self.listed = self._digest, None, None
        self._item, self._read_at = item, now
        if same_file and 0 < growth <= _FASTEST_GROWTH * seconds:
            self._digest = digest_of_first(item.entry.size)
            if digest and digest == digest_of_first(before.entry.size):
                self.listed = IndexRecord.of(before.entry, digest), before.version
