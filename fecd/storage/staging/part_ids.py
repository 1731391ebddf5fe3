"""Keeps the ids of a content's parts in the file `parts.ids`, so that other contents find them."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from fecd.storage.fs import disk
from fecd.wire.part_ids import PART_ID_SIZE, PartId, PartIds

FILE_NAME = "parts.ids"
_MOST_IDS = 65536
"""No more than this many ids are kept for one content, which bounds their memory."""


class KnownIds:
    """These are the ids of one content's parts, as far as they have been heard.

    An id that is lost or never saved costs only the chance to reuse its part's blocks.
    """

    def __init__(self, directory: Path) -> None:
        self.by_first: dict[int, PartId] = {}
        self._directory = directory
        self._unsaved: list[PartId] = []

    def learn(self, ids: Iterable[PartId]) -> None:
        room = _MOST_IDS - len(self.by_first)
        new = [each for each in ids if each.first not in self.by_first][:room]
        self.by_first.update((each.first, each) for each in new)
        self._unsaved += new

    def load(self) -> None:
        saved = read_ids(self._directory)
        self.by_first = {each.first: each for each in saved} | self.by_first

    def save(self) -> list[PartId]:
        """Appends the ids that were learnt since the last call, and returns them."""
        new, self._unsaved = self._unsaved, []
        path, flags = self._directory / FILE_NAME, os.O_WRONLY | os.O_CREAT | disk.PLAIN
        if new:
            with contextlib.suppress(OSError), disk.opened(path, flags) as fd:
                end = os.fstat(fd).st_size // PART_ID_SIZE * PART_ID_SIZE
                disk.write_at(fd, PartIds(tuple(new)).pack(), end)
        return new


def read_ids(directory: Path) -> tuple[PartId, ...]:
    try:
        raw = disk.read_whole(directory / FILE_NAME)
    except OSError:
        return ()
    return PartIds.unpack(raw[: len(raw) - len(raw) % PART_ID_SIZE]).entries
