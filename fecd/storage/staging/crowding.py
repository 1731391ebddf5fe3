"""Decides who gets the room when unfinished parts compete for it, so that the disk never jams.

Parts are ranked, the oldest first. One that lacks room takes it from those behind it, if their
senders will bring them again, so the first can always finish. A part that cannot take enough waits
without failing, for as long as the parts before it and the hooks may yet free what it needs.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from fecd.storage.fs.free_space import Room, enough, lack_of, total
from fecd.storage.staging.leftovers import Leftovers
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.quota import Quota, claim_of
from fecd.storage.staging.staged_content import StagedContent
from fecd.wire.block import Part


class Holding(NamedTuple):
    """A part that can give up its room, or else the kept packets of a content."""

    partial: StagedContent
    file: PartFile | None
    room: Room


class Prospect(NamedTuple):
    """How a part can come by the room that it needs."""

    yielding: list[Holding]
    """Deleting these makes enough."""
    waits: bool = False
    """There is not enough now, but there may be once other parts or hooks are done."""


class Crowding:
    """Ranks the parts of the open contents. It deletes nothing itself."""

    def __init__(
        self, state: Path, in_use: Mapping[bytes, StagedContent], leftovers: Leftovers, quota: Quota
    ) -> None:
        self._state, self._in_use, self._leftovers, self._quota = state, in_use, leftovers, quota
        self.awaiting_hooks: Callable[[], Room] = lambda: Room(0)
        """Gives the room of the delivered files that a hook may yet take away."""

    def after_error(self, partial: StagedContent, part: Part, needed: Room) -> Prospect:
        """A write has failed for want of room, even if the file system's figures show none.

        A part that has begun takes room a block at a time, and no sooner than it must.
        """
        if part.first in partial.files and part.first not in partial.queued:
            needed = needed._replace(size=min(needed.size, part.block_size))
        lack = lack_of(self._state, needed) or Room(partial.limits.page)
        return self._by_quota(partial, part) or self._by_disk(partial, part, lack)

    def must_wait(self, partial: StagedContent, part: Part) -> bool:
        """Whether it is still too soon to ask for a part that had no room."""
        if prospect := self._by_quota(partial, part):
            return prospect.waits
        if lack := lack_of(self._state, needed := partial.room_for(part)):
            return self._by_disk(partial, part, lack).waits
        begun = (file.part for first, file in partial.files.items() if first < part.first)
        coming = [each for each in begun if partial.takes(each) and not _is_set_back(partial, each)]
        promised = total([needed, *map(partial.room_for, coming)])
        return bool(coming and lack_of(self._state, promised))

    def _by_quota(self, partial: StagedContent, part: Part) -> Prospect | None:
        if part.first in partial.files or (excess := self._quota.excess(part)) <= 0:
            return None
        lack = Room(math.ceil(excess))
        return self._weigh(partial, part, lack, lambda file: Room(claim_of(file.part)), disk=False)

    def _by_disk(self, partial: StagedContent, part: Part, lack: Room) -> Prospect:
        return self._weigh(partial, part, lack, _room_held, disk=True)

    def _weigh(
        self,
        partial: StagedContent,
        part: Part,
        lack: Room,
        measure: Callable[[PartFile], Room],
        *,
        disk: bool,
    ) -> Prospect:
        """Kept packets and delivered files take room on the `disk`, but none of a quota."""
        leftovers = self._leftovers.survey(partial.content)
        left = {leftover.content for leftover in leftovers}
        gain = total(one.room if disk else self._quota.claimed(one.content) for one in leftovers)
        spare = [each for each in self._spare_rows() if disk and each.partial.content not in left]
        passing = [self.awaiting_hooks()] if disk else []
        behind = True
        for other in reversed(self._ranked()):
            for file in sorted(other.files.values(), key=lambda each: -each.part.first):
                if other.content in left or (other is partial and file.part == part):
                    continue
                younger = file.part.first > part.first if other is partial else behind
                if _can_yield(other, file, younger=younger):
                    spare.append(Holding(other, file, measure(file)))
                elif _will_pass(other, file, younger=younger):
                    passing.append(measure(file))
            behind &= other is not partial
        chosen = []
        for holding in spare:
            if not enough(gain, lack):
                chosen.append(holding)
                gain = total([gain, holding.room])
        if enough(gain, lack):
            return Prospect(chosen)
        if part.first in partial.queued:  # its small files can be delivered a few at a time
            return Prospect(chosen, waits=not chosen and total(passing).size > 0)
        return Prospect([], waits=enough(total([gain, *passing]), lack))

    def _ranked(self) -> list[StagedContent]:
        """What comes only once goes first, and a shipment whose turn has not come goes last."""
        return sorted(self._in_use.values(), key=lambda each: (each.early, each.comes_again))

    def _spare_rows(self) -> Iterator[Holding]:
        """Packets that will come again are worth less than any block."""
        for partial in reversed(self._ranked()):
            if partial.comes_again and partial.rows.size and not partial.rebuilds:
                files = sum(len(rows.kept) for rows in partial.rows.transfers.values())
                yield Holding(
                    partial, None, Room.of_files(partial.rows.size, files, partial.limits.page)
                )


def _room_held(file: PartFile) -> Room:
    """Some file systems count blocks only once they have written them out."""
    size = min(file.part.size, file.blocks * file.part.block_size)
    with contextlib.suppress(OSError):
        size = max(size, 512 * os.stat(file.data_path).st_blocks)
    return Room.of_files(size, 2, file.limits.page)


def _is_set_back(partial: StagedContent, part: Part) -> bool:
    return part.first in partial.postponed


def _can_yield(partial: StagedContent, file: PartFile, *, younger: bool) -> bool:
    """A complete part yields only if it is sure to come again, and is not being delivered."""
    first = file.part.first
    if partial.rebuilds:
        return False
    if first in partial.stuck:
        return not file.suspect
    if first in partial.queued:
        postponement = partial.postponed.get(first)
        return younger and partial.is_assured and bool(postponement and postponement.between_tries)
    return younger and (partial.is_assured if file.complete else partial.comes_again)


def _will_pass(partial: StagedContent, file: PartFile, *, younger: bool) -> bool:
    """A part counts on none that has an error of its own, or that may be waiting for it."""
    if postponement := partial.postponed.get(file.part.first):
        return postponement.crowded and not younger
    return file.part.first not in partial.stuck
