"""The transfers of one-way watchers that this receiver has finished, each as an empty file.

A watcher sends its recent transfers again, and a restarted receiver must not deliver them again.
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

_NAME = re.compile(r"([0-9a-f]{16})-(\d+)-([0-9a-f]{8})-([0-9a-f]{32})\.finished")
_MOST = 4096


class Mark(NamedTuple):
    """One finished transfer."""

    series: int
    number: int
    transfer: int
    content: bytes

    @property
    def name(self) -> str:
        return f"{self.series:016x}-{self.number}-{self.transfer:08x}-{self.content.hex()}.finished"


class FinishedTransfers:
    """Keeps each series' latest, and any others that its watcher may still send again."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._marks: dict[tuple[int, bytes], Mark] = {}
        names = []
        with contextlib.suppress(OSError):
            names = sorted(os.listdir(state))
        for match in filter(None, map(_NAME.fullmatch, names)):
            series, number, transfer, content = match.groups()
            mark = Mark(int(series, 16), int(number), int(transfer, 16), bytes.fromhex(content))
            self._marks[mark[2:]] = mark
            with contextlib.suppress(OSError):
                if os.lstat(state / mark.name).st_mtime < time.time() - KEEP_DAYS * 86400:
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
        """If it cannot be written, only a restart within the next minutes is the worse for it."""
        self._marks[mark[2:]] = mark
        with contextlib.suppress(OSError):
            make_directory(self._state)
            with disk.opened(self._state / mark.name, os.O_WRONLY | os.O_CREAT | disk.PLAIN):
                disk.sync_directory(self._state)
        for old in list(self._marks.values()):
            outlived = old.series == mark.series and old.number < min(oldest, mark.number)
            if outlived or len(self._marks) > _MOST:
                self._remove(old)

    def _remove(self, mark: Mark) -> None:
        del self._marks[mark[2:]]
        disk.remove(self._state / mark.name)
