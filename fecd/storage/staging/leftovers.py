"""What unfinished transfers have left on disk, and which of it is deleted when room is needed."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from fecd.storage.fs import disk
from fecd.storage.fs.free_space import Room, enough, total
from fecd.storage.limits import StorageLimits
from fecd.storage.results import GaveWay
from fecd.storage.staging.part_file import COPIES, records
from fecd.storage.staging.staged_content import StagedContent, contents_in

_SURVEY_LIFE = 0.5
"""Seconds for which a survey that found too little stands, since every block may ask again."""


class Leftover(NamedTuple):
    """The directory of a content that no transfer is bringing."""

    written_at: float
    content: bytes
    room: Room


class Leftovers:
    """Finds and deletes them. One that another receiver has locked is left alone."""

    def __init__(
        self,
        state: Path,
        in_use: Mapping[bytes, StagedContent],
        report: Callable[[GaveWay], None],
        limits: StorageLimits,
    ) -> None:
        self._limits = limits
        self._state, self._in_use, self._report = state, in_use, report
        self.idle: frozenset[bytes] = frozenset()
        """Contents that are still open, though their senders have ended or fallen silent."""
        self._surveyed: list[Leftover] = []
        self._stands_until = -math.inf

    def look_again(self) -> None:
        """There may be new ones."""
        self._stands_until = -math.inf

    def survey(self, spare: bytes) -> list[Leftover]:
        """Oldest first."""
        if time.monotonic() >= self._stands_until:
            self._surveyed = []
            for directory in contents_in(self._state):
                if self._is_left(bytes.fromhex(directory.name)):
                    with contextlib.suppress(OSError):
                        self._surveyed.append(_measure(directory))
        return sorted(
            one for one in self._surveyed if one.content != spare and self._is_left(one.content)
        )

    def _is_left(self, content: bytes) -> bool:
        partial = self._in_use.get(content)
        return partial is None or (
            content in self.idle
            and not (partial.queued or partial.rebuilds or partial.has_only_copy)
        )

    def give_way(self, leftovers: list[Leftover], lacking: Room) -> bool:
        """Delete enough of a survey's leftovers to gain what is lacking, or else none."""
        if not (chosen := self._choose(leftovers, lacking)):
            if (now := time.monotonic()) >= self._stands_until:
                self._stands_until = now + _SURVEY_LIFE
            return False
        deleted = False
        for leftover in chosen:
            with contextlib.suppress(OSError):
                self._report(GaveWay(leftover.content, self.delete(leftover.content)))
                deleted = True
        return deleted

    def _choose(self, leftovers: list[Leftover], lacking: Room) -> list[Leftover]:
        if not enough(total(one.room for one in leftovers), lacking):
            return []
        chosen, gain = [], Room(0)
        at_once = self._limits.records_at_once
        for one in sorted(
            leftovers, key=lambda one: _has_whole_part(self._path(one.content), at_once)
        ):
            if not enough(gain, lacking) and self._can_lock(one.content):
                chosen.append(one)
                gain = Room(gain.size + one.room.size, gain.inodes + one.room.inodes)
        if not enough(gain, lacking):
            return []
        for one in chosen[::-1]:  # a large one may have made smaller ones before it needless
            rest = Room(gain.size - one.room.size, gain.inodes - one.room.inodes)
            if enough(rest, lacking):
                chosen.remove(one)
                gain = rest
        return chosen

    def _path(self, content: bytes) -> Path:
        return self._state / content.hex()

    def _can_lock(self, content: bytes) -> bool:
        partial = self._in_use.get(content) or StagedContent(self._path(content), self._limits)
        try:
            partial.lock()
        except OSError:
            return False
        if content not in self._in_use:
            partial.close()
        return True

    def delete(self, content: bytes) -> list[range]:
        """Returns the parts that an open content has lost. Raises OSError if it stays."""
        self.look_again()
        partial = self._in_use.get(content) or StagedContent(self._path(content), self._limits)
        partial.lock()
        parts = [file.part for file in partial.files.values()]
        for part in parts:
            partial.discard(part)
        partial.remove()
        if not parts and disk.version_at(partial.directory):
            raise OSError(f"{partial.directory} cannot be deleted")
        return [part.generations for part in parts]


def _measure(directory: Path) -> Leftover:
    paths = list(directory.iterdir())
    paths += [copy for path in paths if path.suffix == COPIES for copy in path.iterdir()]
    files = [path.lstat() for path in (directory, *paths)]
    room = Room(sum(512 * status.st_blocks for status in files), len(files))
    return Leftover(max(status.st_mtime for status in files), bytes.fromhex(directory.name), room)


def _has_whole_part(directory: Path, at_once: int) -> bool:
    """Whether it holds files that have arrived, and only wait for their delivery."""
    with contextlib.suppress(OSError):
        for path in directory.iterdir():
            if path.suffix == ".heads":
                with disk.opened(path, os.O_RDONLY | disk.PLAIN) as heads:
                    if _has_every_record(heads, at_once):
                        return True
    return False


def _has_every_record(heads: int, at_once: int) -> bool:
    for count, (place, stored) in enumerate(records(heads, at_once), 1):
        if stored is None or place >= count:
            return False
        if count == len(stored.head.part.generations):
            return True
    return False
