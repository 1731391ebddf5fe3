"""The transfers of one-way watchers that this receiver has finished, each as an empty file.

A watcher sends its recent transfers again, and a restarted receiver must not deliver them again.
An unfinished one has such a file in its content's directory, in case a later run finishes it alone.
"""

import contextlib
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from fecd.storage import disk
from fecd.storage.partial import make_directory
from fecd.storage.quota import KEEP_DAYS

_NAME = re.compile(r"([0-9a-f]{16})-(\d+)-([0-9a-f]{8})-([0-9a-f]{32})\.(\w+)")
BEGUN, _FINISHED = "begun", "finished"
_MOST = 4096


class Mark(NamedTuple):
    """One finished transfer."""

    series: int
    number: int
    transfer: int
    content: bytes

    def path(self, directory: Path, state: str) -> Path:
        name = f"{self.series:016x}-{self.number}-{self.transfer:08x}-{self.content.hex()}"
        return directory / f"{name}.{state}"

    def write(self, directory: Path, state: str) -> None:
        """If that fails, only a restart within the next minutes is the worse for it."""
        with contextlib.suppress(OSError):
            make_directory(directory)
            os.close(os.open(self.path(directory, state), os.O_CREAT | disk.PLAIN, 0o600))


def marks_in(directory: Path, state: str) -> list[Mark]:
    try:
        matches = filter(None, map(_NAME.fullmatch, sorted(os.listdir(directory))))
    except OSError:
        return []
    return [
        Mark(int(match[1], 16), int(match[2]), int(match[3], 16), bytes.fromhex(match[4]))
        for match in matches
        if match[5] == state
    ]


class FinishedTransfers:
    """Keeps each series' latest, and any others that its watcher may still send again."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._marks: dict[tuple[int, bytes], Mark] = {}
        for mark in marks_in(state, _FINISHED):
            self._marks[mark[2:]] = mark
            with contextlib.suppress(OSError):
                if os.lstat(mark.path(state, _FINISHED)).st_mtime < time.time() - KEEP_DAYS * 86400:
                    self._remove(mark)

    def has(self, transfer: int | None, content: bytes) -> bool:
        return (transfer, content) in self._marks

    def numbers(self) -> dict[int, frozenset[int]]:
        """By series."""
        numbers: dict[int, set[int]] = {}
        for mark in self._marks.values():
            numbers.setdefault(mark.series, set()).add(mark.number)
        return {series: frozenset(each) for series, each in numbers.items()}

    def add(self, mark: Mark, oldest: int) -> None:
        """Those of its series below `oldest` can come no more."""
        self._marks[mark[2:]] = mark
        mark.write(self._state, _FINISHED)
        with contextlib.suppress(OSError):
            disk.sync_directory(self._state)
        for old in list(self._marks.values()):
            outlived = old.series == mark.series and old.number < min(oldest, mark.number)
            if outlived or len(self._marks) > _MOST:
                self._remove(old)

    def _remove(self, mark: Mark) -> None:
        del self._marks[mark[2:]]
        disk.remove(mark.path(self._state, _FINISHED))
