"""The transfers of watchers that this receiver has finished, each as an empty file.

A watcher sends transfers again, and a restarted receiver must not deliver them again. An unfinished
one has such a file in its content's directory, in case a later run finishes it alone.
"""

import contextlib
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from fecd.storage import disk
from fecd.wire.shipment import token_of

_NAME = re.compile(r"([0-9a-f]{16})-(\d+)-([0-9a-f]{8})-([0-9a-f]{32})\.(\w+)")
WAITING, BEGUN, _FINISHED, _REFUSED = "waiting", "begun", "finished", "refused"
KEEP_DAYS = 30
"""What has gained nothing, or has not been spoken of, for this long is deleted."""
_MOST = 16384


class Mark(NamedTuple):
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


def _key(transfer: int | None, content: bytes, state: str) -> object:
    """A shipment with a refused file is tried again once its sender has left some file out."""
    if token := token_of(content):
        return token if state == _FINISHED else content
    return transfer, content


class FinishedTransfers:
    """Keeps each series' latest, and any others that its watcher may still send again."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._marks: dict[object, tuple[Mark, str]] = {}
        self._pruned = 0, 0
        found = ((mark, kind) for kind in (_REFUSED, _FINISHED) for mark in marks_in(state, kind))
        for mark, kind in sorted(found):
            self._marks[key := _key(*mark[2:], kind)] = mark, kind
            with contextlib.suppress(OSError):
                if os.lstat(mark.path(state, kind)).st_mtime < time.time() - KEEP_DAYS * 86400:
                    self._remove(key)

    def outcome(self, transfer: int | None, content: bytes) -> bool | None:
        """Whether it was delivered whole, or None if it has not been finished."""
        if _key(transfer, content, _FINISHED) in self._marks:
            return True
        return False if _key(transfer, content, _REFUSED) in self._marks else None

    def numbers(self) -> dict[int, frozenset[int]]:
        """By series."""
        numbers: dict[int, set[int]] = {}
        for mark, _ in self._marks.values():
            numbers.setdefault(mark.series, set()).add(mark.number)
        return {series: frozenset(each) for series, each in numbers.items()}

    def add(self, mark: Mark, oldest: int, *, whole: bool = True) -> None:
        """Those of its series below `oldest` can come no more."""
        kind = _FINISHED if whole else _REFUSED
        self._marks[_key(*mark[2:], kind)] = mark, kind
        mark.write(self._state, kind)
        with contextlib.suppress(OSError):
            disk.sync_directory(self._state)
        if (limit := (mark.series, min(oldest, mark.number))) != self._pruned:
            self._pruned = limit
            for key, (old, _) in list(self._marks.items()):
                if old.series == mark.series and old[:2] < limit:
                    self._remove(key)
        while len(self._marks) > _MOST:
            self._remove(next(iter(self._marks)))

    def _remove(self, key: object) -> None:
        mark, kind = self._marks.pop(key)
        disk.remove(mark.path(self._state, kind))
