"""Finds what abandoned transfers have left on disk, and chooses what to delete for room."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fecd.storage.fs import disk
from fecd.storage.fs.free_space import Room, enough, total
from fecd.storage.resources import Resources
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.part_file import COPIES, records

_SURVEY_LIFE = 0.5
"""A survey that found too little stands for this many seconds, since every block may ask again."""


class Leftover(NamedTuple):
    """This describes the directory of a content that no transfer is bringing."""

    written_at: float
    content: bytes
    room: Room


class Leftovers:
    """A content that another receiver has locked is never deleted."""

    def __init__(
        self,
        contents: OpenContents,
        resources: Resources,
        on_gave_way: Callable[[bytes, list[int]], None],
    ) -> None:
        """`on_gave_way` is told of each content that goes for room, and of its lost generations."""
        self._contents = contents
        self._resources = resources
        self._on_gave_way = on_gave_way
        self._idle: frozenset[bytes] = frozenset()
        self._surveyed: list[Leftover] = []
        self._stands_until = -math.inf

    def note_idle(self, contents: frozenset[bytes]) -> None:
        """These contents are still open, though their senders have ended or fallen silent."""
        self._idle = contents
        self.look_again()

    def look_again(self) -> None:
        """Makes the next survey read the disk, since there may be new leftovers."""
        self._stands_until = -math.inf

    def survey(self, spare: bytes) -> list[Leftover]:
        """Returns the leftovers, the oldest first, without the content `spare`."""
        if self._resources.clock.monotonic() >= self._stands_until:
            self._surveyed = []
            for directory in self._contents.on_disk():
                if self._is_left(bytes.fromhex(directory.name)):
                    with contextlib.suppress(OSError):
                        self._surveyed.append(_measure(directory))
        return sorted(
            one for one in self._surveyed if one.content != spare and self._is_left(one.content)
        )

    def give_way(self, leftovers: list[Leftover], lacking: Room) -> bool:
        """Deletes enough of these to gain what is lacking, or else none. Says whether any went."""
        if not (chosen := self._choose(leftovers, lacking)):
            if (now := self._resources.clock.monotonic()) >= self._stands_until:
                self._stands_until = now + _SURVEY_LIFE
            return False
        deleted = False
        for leftover in chosen:
            with contextlib.suppress(OSError):
                self._on_gave_way(leftover.content, self.delete(leftover.content))
                deleted = True
        return deleted

    def delete(self, content: bytes) -> list[int]:
        """Returns the generations that an open content has lost. Raises OSError if it stays."""
        self.look_again()
        staged = self._contents.find(content)
        staged.lock()
        parts = [file.part for file in staged.parts.files.values()]
        for part in parts:
            staged.parts.discard(part)
        staged.remove()
        if not parts and disk.version_at(staged.directory):
            raise OSError(f"{staged.directory} cannot be deleted")
        return [generation for part in parts for generation in part.generations]

    def _is_left(self, content: bytes) -> bool:
        if (staged := self._contents.get(content)) is None:
            return True
        idle = content in self._idle
        return idle and not (staged.parts.any_queued or staged.rebuilds or staged.has_only_copy)

    def _choose(self, leftovers: list[Leftover], lacking: Room) -> list[Leftover]:
        """Prefers the oldest, and takes one with a complete part only as a last resort."""
        if not enough(total(one.room for one in leftovers), lacking):
            return []
        chosen, gain = [], Room(0)
        for one in sorted(leftovers, key=self._has_complete_part):
            if not enough(gain, lacking) and self._can_lock(one.content):
                chosen.append(one)
                gain = total([gain, one.room])
        if not enough(gain, lacking):
            return []
        for one in chosen[::-1]:  # a large one may have made smaller ones before it needless
            rest = Room(gain.size - one.room.size, gain.inodes - one.room.inodes)
            if enough(rest, lacking):
                chosen.remove(one)
                gain = rest
        return chosen

    def _can_lock(self, content: bytes) -> bool:
        staged = self._contents.find(content)
        try:
            staged.lock()
        except OSError:
            return False
        if content not in self._contents:
            staged.close()
        return True

    def _has_complete_part(self, leftover: Leftover) -> bool:
        with contextlib.suppress(OSError):
            for path in (self._contents.state / leftover.content.hex()).iterdir():
                if path.suffix == ".heads":
                    with disk.opened(path, os.O_RDONLY | disk.PLAIN) as heads:
                        if self._has_every_record(heads):
                            return True
        return False

    def _has_every_record(self, heads: int) -> bool:
        places = records(heads, self._resources.limits.records_at_once)
        for count, (place, stored) in enumerate(places, 1):
            if stored is None or place >= count:
                return False
            if count == len(stored.head.part.generations):
                return True
        return False


def _measure(directory: Path) -> Leftover:
    paths = list(directory.iterdir())
    paths += [copy for path in paths if path.suffix == COPIES for copy in path.iterdir()]
    files = [path.lstat() for path in (directory, *paths)]
    room = Room(sum(512 * status.st_blocks for status in files), len(files))
    return Leftover(max(status.st_mtime for status in files), bytes.fromhex(directory.name), room)
