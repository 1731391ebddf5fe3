"""Decides who gets the room when unfinished parts compete for it, so that the disk never jams.

Parts are ranked, the oldest first. One that lacks room takes it from those behind it, if their
senders will bring them again, so the first can always finish. A part that cannot take enough waits
without failing, for as long as the parts before it and the hooks may yet free what it needs.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fecd.storage.fs.free_space import Room, enough, lack_of, total
from fecd.storage.staging.leftovers import Leftovers
from fecd.storage.staging.open_contents import OpenContents
from fecd.storage.staging.part_file import PartFile
from fecd.storage.staging.quota import Quota
from fecd.storage.staging.staged_content import StagedContent
from fecd.storage.staging.write_retries import WriteRetries
from fecd.wire.block import Part


class SpareRoom(NamedTuple):
    """A content frees this room by deleting one part or, with no `file`, its kept packets."""

    staged: StagedContent
    file: PartFile | None
    room: Room


class Prospect(NamedTuple):
    """This says how a part can come by the room that it needs."""

    yielding: list[SpareRoom]
    """Deleting these makes enough room."""
    waits: bool = False
    """True if there is not enough now, but there may be once other parts or hooks are done."""


class Crowding:
    """This ranks the parts of the open contents, and deletes nothing itself."""

    def __init__(
        self,
        contents: OpenContents,
        leftovers: Leftovers,
        quota: Quota,
        retries: WriteRetries,
        awaiting_hooks: Callable[[], Room],
        page: int,
    ) -> None:
        self._contents = contents
        self._leftovers = leftovers
        self._quota = quota
        self._retries = retries
        self._awaiting_hooks = awaiting_hooks
        self._page = page

    def after_error(self, staged: StagedContent, part: Part, needed: Room) -> Prospect:
        """Judges a write that has failed for want of room, even if the disk's figures show none.

        A part that has begun takes room a block at a time, and no sooner than it must.
        """
        if part.first in staged.parts.files and not staged.parts.is_queued(part.first):
            needed = needed._replace(size=min(needed.size, part.block_size))
        lack = lack_of(self._contents.state, needed) or Room(self._page)
        return self._by_quota(staged, part) or self._weigh(staged, part, lack, on_disk=True)

    def must_wait(self, staged: StagedContent, part: Part) -> bool:
        """Says whether it is still too soon to ask again for a part that had no room."""
        if prospect := self._by_quota(staged, part):
            return prospect.waits
        needed = staged.room_for(part)
        if lack := lack_of(self._contents.state, needed):
            return self._weigh(staged, part, lack, on_disk=True).waits
        retries = self._retries.of(staged)
        coming = [
            staged.room_for(file.part)
            for first, file in staged.parts.files.items()
            if first < part.first and staged.parts.is_filling(first) and first not in retries
        ]
        return bool(coming and lack_of(self._contents.state, total([needed, *coming])))

    def _by_quota(self, staged: StagedContent, part: Part) -> Prospect | None:
        if part.first in staged.parts.files or (excess := self._quota.excess(part)) <= 0:
            return None
        return self._weigh(staged, part, Room(math.ceil(excess)), on_disk=False)

    def _weigh(self, staged: StagedContent, part: Part, lack: Room, *, on_disk: bool) -> Prospect:
        """Finds room on the disk, or else within the quota.

        Kept packets and delivered files take room on the disk, but none of the quota.
        """
        leftovers = self._leftovers.survey(staged.id)
        left = {leftover.content for leftover in leftovers}
        gain = total(one.room if on_disk else self._quota.claimed(one.content) for one in leftovers)
        spare = [each for each in self._spare_rows() if on_disk and each.staged.id not in left]
        passing = [self._awaiting_hooks()] if on_disk else []
        measure = self._room_held if on_disk else self._room_claimed
        behind = True
        for other in reversed(self._ranked()):
            for first, file in sorted(other.parts.files.items(), reverse=True):
                if other.id in left or (other is staged and file.part == part):
                    continue
                younger = first > part.first if other is staged else behind
                if self._can_yield(other, file, younger=younger):
                    spare.append(SpareRoom(other, file, measure(file)))
                elif self._will_pass(other, file, younger=younger):
                    passing.append(measure(file))
            behind &= other is not staged
        chosen = []
        for each in spare:
            if not enough(gain, lack):
                chosen.append(each)
                gain = total([gain, each.room])
        if enough(gain, lack):
            return Prospect(chosen)
        if staged.parts.is_queued(part.first):  # its small files can be delivered a few at a time
            return Prospect(chosen, waits=not chosen and total(passing).size > 0)
        return Prospect([], waits=enough(total([gain, *passing]), lack))

    def _ranked(self) -> list[StagedContent]:
        """What comes only once ranks first, and a shipment that waits for an earlier one last."""
        return sorted(self._contents, key=lambda each: (each.early, each.comes_again))

    def _spare_rows(self) -> Iterator[SpareRoom]:
        """Kept packets that will come again are worth less than any block."""
        for staged in reversed(self._ranked()):
            if staged.comes_again and staged.rows.size and not staged.rebuilds:
                files = sum(len(rows.kept) for rows in staged.rows.transfers.values())
                yield SpareRoom(staged, None, Room.of_files(staged.rows.size, files, self._page))

    def _room_claimed(self, file: PartFile) -> Room:
        return Room(self._quota.claim_of(file.part))

    def _room_held(self, file: PartFile) -> Room:
        """Some file systems count blocks only once they have written them, so ours count too."""
        size = min(file.part.size, file.blocks * file.part.block_size)
        with contextlib.suppress(OSError):
            size = max(size, 512 * os.stat(file.data_path).st_blocks)
        return Room.of_files(size, 2, self._page)

    def _can_yield(self, staged: StagedContent, file: PartFile, *, younger: bool) -> bool:
        """A complete part yields only if it is sure to come again, and is not being delivered."""
        first = file.part.first
        if staged.rebuilds:
            return False
        if staged.parts.is_given_up(first):
            return not file.suspect
        if staged.parts.is_queued(first):
            retry = self._retries.of(staged).get(first)
            return younger and staged.is_assured and bool(retry and retry.between_tries)
        return younger and (staged.is_assured if file.complete else staged.comes_again)

    def _will_pass(self, staged: StagedContent, file: PartFile, *, younger: bool) -> bool:
        """Says whether another part will be delivered in time, and so free its room.

        That cannot be said of one that has an error of its own, or that may wait for the asker.
        """
        if retry := self._retries.of(staged).get(file.part.first):
            return retry.crowded and not younger
        return not staged.parts.is_given_up(file.part.first)
