"""The transfers of watchers that this receiver has finished, each as an empty file.

A watcher sends transfers again, and a restarted receiver must not deliver them again. An unfinished
one has such a file in its content's directory, in case a later run finishes it alone.
"""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from fecd.clock import Clock
from fecd.storage.fs import disk
from fecd.wire.shipment import token_of

_NAME = re.compile(r"([0-9a-f]{16})-(\d+)-([0-9a-f]{8})-([0-9a-f]{32})\.(\w+)")
WAITING, BEGUN, _FINISHED = "waiting", "begun", "finished"
KEEP_DAYS = 30
"""What has gained nothing, or has not been spoken of, for this long is deleted."""
_MOST = 16384


class SeriesMarker(NamedTuple):
    """A transfer's place in its series."""

    series: int
    number: int
    transfer: int
    content: bytes

    def path(self, directory: Path, state: str) -> Path:
        name = f"{self.series:016x}-{self.number}-{self.transfer:08x}-{self.content.hex()}"
        return directory / f"{name}.{state}"

    def write(self, directory: Path, state: str) -> None:
        """If that fails, only a restart before the transfer comes again is the worse for it."""
        with contextlib.suppress(OSError):
            disk.make_directory(directory)
            os.close(os.open(self.path(directory, state), os.O_CREAT | disk.PLAIN, 0o600))


def markers_in(directory: Path, state: str) -> list[SeriesMarker]:
    try:
        matches = filter(None, map(_NAME.fullmatch, sorted(os.listdir(directory))))
    except OSError:
        return []
    return [
        SeriesMarker(int(match[1], 16), int(match[2]), int(match[3], 16), bytes.fromhex(match[4]))
        for match in matches
        if match[5] == state
    ]


def _key(transfer: int | None, content: bytes) -> object:
    """A shipment is the same in any transfer, and whichever files its sender has taken out."""
    return token_of(content) or (transfer, content)


class FinishedTransfers:
    """Keeps each series' latest, and any others that its watcher may still send again."""

    def __init__(self, state: Path, clock: Clock) -> None:
        self._state = state
        self._marks: dict[object, SeriesMarker] = {}
        self._pruned = 0, 0
        for mark in sorted(markers_in(state, _FINISHED)):
            self._marks[_key(*mark[2:])] = mark
            with contextlib.suppress(OSError):
                if (
                    os.lstat(mark.path(state, _FINISHED)).st_mtime
                    < clock.time() - KEEP_DAYS * 86400
                ):
                    self._remove(mark)
        if self._marks:  # a run that was killed may not have synced its last
            self._sync()

    def has(self, transfer: int | None, content: bytes) -> bool:
        return _key(transfer, content) in self._marks

    def numbers(self) -> dict[int, frozenset[int]]:
        """By series."""
        numbers: dict[int, set[int]] = {}
        for mark in self._marks.values():
            numbers.setdefault(mark.series, set()).add(mark.number)
        return {series: frozenset(each) for series, each in numbers.items()}

    def any_since(self, time_ns: int, *, other_than: int) -> bool:
        """Whether a transfer of another series has finished since then."""
        others = (mark for mark in self._marks.values() if mark.series != other_than)
        versions = (disk.version_at(mark.path(self._state, _FINISHED)) for mark in others)
        return any(version and version.mtime_ns >= time_ns for version in versions)

    def add(self, mark: SeriesMarker, oldest: int) -> None:
        """Those of its series below `oldest` can come no more."""
        self._marks[_key(*mark[2:])] = mark
        mark.write(self._state, _FINISHED)
        self._sync()
        if (limit := (mark.series, min(oldest, mark.number))) != self._pruned:
            self._pruned = limit
            for old in list(self._marks.values()):
                if old.series == mark.series and old[:2] < limit:
                    self._remove(old)
        while len(self._marks) > _MOST:
            self._remove(next(iter(self._marks.values())))

    def _sync(self) -> None:
        with contextlib.suppress(OSError):
            disk.sync_directory(self._state)

    def _remove(self, mark: SeriesMarker) -> None:
        del self._marks[_key(*mark[2:])]
        disk.remove(mark.path(self._state, _FINISHED))
